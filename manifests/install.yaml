# Rendered from the chart by `make generate`.
apiVersion: v1
kind: Namespace
metadata:
  name: tallygate-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
# Source: tallygate/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  namespace: tallygate-system
  name: tallygate
  labels:
    app.kubernetes.io/name: tallygate
    app.kubernetes.io/instance: tallygate
    app.kubernetes.io/version: "0.1.0"

---
# Source: tallygate/templates/monitoring.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: tallygate-dashboards
  namespace: tallygate-system
  labels: {"app.kubernetes.io/instance":"tallygate","app.kubernetes.io/name":"tallygate","app.kubernetes.io/version":"0.1.0","grafana_dashboard":"1"}
data:
  tallygate-billing.json: "{\"panels\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"What all selected users owe, in each currency. Invoice from `tallygate usage`, which does not round.\",\"fieldConfig\":{\"defaults\":{\"decimals\":4,\"unit\":\"none\"},\"overrides\":[]},\"gridPos\":{\"h\":4,\"w\":4,\"x\":0,\"y\":0},\"id\":1,\"options\":{\"colorMode\":\"none\",\"graphMode\":\"none\",\"textMode\":\"value_and_name\"},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum by (currency) (max by (resource_namespace, auth_service, user, api_endpoint, currency, period) (tallygate_period_amount{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\", user=~\\\"$user\\\"}) and on (period) tallygate_period_info{month=\\\"this\\\"})\",\"instant\":true,\"legendFormat\":\"{{currency}}\",\"range\":false,\"refId\":\"A\"}],\"title\":\"This month: amount\",\"type\":\"stat\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"Answers below 500, from the ledger.\",\"fieldConfig\":{\"defaults\":{\"unit\":\"locale\"},\"overrides\":[]},\"gridPos\":{\"h\":4,\"w\":4,\"x\":4,\"y\":0},\"id\":2,\"options\":{\"colorMode\":\"none\",\"graphMode\":\"none\",\"textMode\":\"value_and_name\"},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum by (period) (max by (resource_namespace, auth_service, user, api_endpoint, currency, period) (tallygate_period_requests{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\", user=~\\\"$user\\\"}) and on (period) tallygate_period_info{month=\\\"this\\\"})\",\"instant\":true,\"legendFormat\":\"{{period}}\",\"range\":false,\"refId\":\"A\"}],\"title\":\"This month: billed requests\",\"type\":\"stat\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"A month is final once it is over and every gate has reported past its end or has been written off.\",\"fieldConfig\":{\"defaults\":{\"mappings\":[{\"options\":{\"0\":{\"text\":\"Open\"},\"1\":{\"text\":\"Final\"}},\"type\":\"value\"}]},\"overrides\":[]},\"gridPos\":{\"h\":4,\"w\":4,\"x\":8,\"y\":0},\"id\":3,\"options\":{\"colorMode\":\"none\",\"graphMode\":\"none\",\"textMode\":\"value_and_name\"},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"max by (period) (tallygate_period_final and on (period) tallygate_period_info{month=\\\"this\\\"})\",\"instant\":true,\"legendFormat\":\"{{period}}\",\"range\":false,\"refId\":\"A\"}],\"title\":\"This month: state\",\"type\":\"stat\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"\",\"fieldConfig\":{\"defaults\":{\"decimals\":4,\"unit\":\"none\"},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":12,\"x\":0,\"y\":4},\"id\":4,\"options\":{\"sortBy\":[{\"desc\":true,\"displayName\":\"Amount\"}]},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum by (resource_namespace, auth_service, user, currency) (max by (resource_namespace, auth_service, user, api_endpoint, currency, period) (tallygate_period_amount{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\", user=~\\\"$user\\\"}) and on (period) tallygate_period_info{month=\\\"this\\\"})\",\"format\":\"table\",\"instant\":true,\"range\":false,\"refId\":\"A\"}],\"title\":\"This month: amount by user\",\"transformations\":[{\"id\":\"organize\",\"options\":{\"excludeByName\":{\"Time\":true},\"renameByName\":{\"Value\":\"Amount\",\"api_endpoint\":\"Endpoint\",\"auth_service\":\"Service\",\"currency\":\"Currency\",\"per\":\"Per\",\"period\":\"Month\",\"resource_namespace\":\"Namespace\",\"user\":\"User\"}}}],\"type\":\"table\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"Billed requests.\",\"fieldConfig\":{\"defaults\":{\"unit\":\"locale\"},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":12,\"x\":0,\"y\":12},\"id\":5,\"options\":{\"sortBy\":[{\"desc\":true,\"displayName\":\"Requests\"}]},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum by (resource_namespace, auth_service, user) (max by (resource_namespace, auth_service, user, api_endpoint, currency, period) (tallygate_period_requests{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\", user=~\\\"$user\\\"}) and on (period) tallygate_period_info{month=\\\"this\\\"})\",\"format\":\"table\",\"instant\":true,\"range\":false,\"refId\":\"A\"}],\"title\":\"This month: requests by user\",\"transformations\":[{\"id\":\"organize\",\"options\":{\"excludeByName\":{\"Time\":true},\"renameByName\":{\"Value\":\"Requests\",\"api_endpoint\":\"Endpoint\",\"auth_service\":\"Service\",\"currency\":\"Currency\",\"per\":\"Per\",\"period\":\"Month\",\"resource_namespace\":\"Namespace\",\"user\":\"User\"}}}],\"type\":\"table\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"\",\"fieldConfig\":{\"defaults\":{\"decimals\":4,\"unit\":\"none\"},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":12,\"x\":0,\"y\":20},\"id\":6,\"options\":{\"sortBy\":[{\"desc\":true,\"displayName\":\"Amount\"}]},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum by (resource_namespace, auth_service, api_endpoint, currency) (max by (resource_namespace, auth_service, user, api_endpoint, currency, period) (tallygate_period_amount{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\", user=~\\\"$user\\\"}) and on (period) tallygate_period_info{month=\\\"this\\\"})\",\"format\":\"table\",\"instant\":true,\"range\":false,\"refId\":\"A\"}],\"title\":\"This month: amount by endpoint\",\"transformations\":[{\"id\":\"organize\",\"options\":{\"excludeByName\":{\"Time\":true},\"renameByName\":{\"Value\":\"Amount\",\"api_endpoint\":\"Endpoint\",\"auth_service\":\"Service\",\"currency\":\"Currency\",\"per\":\"Per\",\"period\":\"Month\",\"resource_namespace\":\"Namespace\",\"user\":\"User\"}}}],\"type\":\"table\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"Billed requests.\",\"fieldConfig\":{\"defaults\":{\"unit\":\"locale\"},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":12,\"x\":0,\"y\":28},\"id\":7,\"options\":{\"sortBy\":[{\"desc\":true,\"displayName\":\"Requests\"}]},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum by (resource_namespace, auth_service, user, api_endpoint) (max by (resource_namespace, auth_service, user, api_endpoint, currency, period) (tallygate_period_requests{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\", user=~\\\"$user\\\"}) and on (period) tallygate_period_info{month=\\\"this\\\"})\",\"format\":\"table\",\"instant\":true,\"range\":false,\"refId\":\"A\"}],\"title\":\"This month: requests by user and endpoint\",\"transformations\":[{\"id\":\"organize\",\"options\":{\"excludeByName\":{\"Time\":true},\"renameByName\":{\"Value\":\"Requests\",\"api_endpoint\":\"Endpoint\",\"auth_service\":\"Service\",\"currency\":\"Currency\",\"per\":\"Per\",\"period\":\"Month\",\"resource_namespace\":\"Namespace\",\"user\":\"User\"}}}],\"type\":\"table\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"What all selected users owe, in each currency. Invoice from `tallygate usage`, which does not round.\",\"fieldConfig\":{\"defaults\":{\"decimals\":4,\"unit\":\"none\"},\"overrides\":[]},\"gridPos\":{\"h\":4,\"w\":4,\"x\":12,\"y\":0},\"id\":8,\"options\":{\"colorMode\":\"none\",\"graphMode\":\"none\",\"textMode\":\"value_and_name\"},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum by (currency) (max by (resource_namespace, auth_service, user, api_endpoint, currency, period) (tallygate_period_amount{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\", user=~\\\"$user\\\"}) and on (period) tallygate_period_info{month=\\\"last\\\"})\",\"instant\":true,\"legendFormat\":\"{{currency}}\",\"range\":false,\"refId\":\"A\"}],\"title\":\"Last month: amount\",\"type\":\"stat\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"Answers below 500, from the ledger.\",\"fieldConfig\":{\"defaults\":{\"unit\":\"locale\"},\"overrides\":[]},\"gridPos\":{\"h\":4,\"w\":4,\"x\":16,\"y\":0},\"id\":9,\"options\":{\"colorMode\":\"none\",\"graphMode\":\"none\",\"textMode\":\"value_and_name\"},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum by (period) (max by (resource_namespace, auth_service, user, api_endpoint, currency, period) (tallygate_period_requests{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\", user=~\\\"$user\\\"}) and on (period) tallygate_period_info{month=\\\"last\\\"})\",\"instant\":true,\"legendFormat\":\"{{period}}\",\"range\":false,\"refId\":\"A\"}],\"title\":\"Last month: billed requests\",\"type\":\"stat\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"A month is final once it is over and every gate has reported past its end or has been written off.\",\"fieldConfig\":{\"defaults\":{\"mappings\":[{\"options\":{\"0\":{\"text\":\"Open\"},\"1\":{\"text\":\"Final\"}},\"type\":\"value\"}]},\"overrides\":[]},\"gridPos\":{\"h\":4,\"w\":4,\"x\":20,\"y\":0},\"id\":10,\"options\":{\"colorMode\":\"none\",\"graphMode\":\"none\",\"textMode\":\"value_and_name\"},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"max by (period) (tallygate_period_final and on (period) tallygate_period_info{month=\\\"last\\\"})\",\"instant\":true,\"legendFormat\":\"{{period}}\",\"range\":false,\"refId\":\"A\"}],\"title\":\"Last month: state\",\"type\":\"stat\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"\",\"fieldConfig\":{\"defaults\":{\"decimals\":4,\"unit\":\"none\"},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":12,\"x\":12,\"y\":4},\"id\":11,\"options\":{\"sortBy\":[{\"desc\":true,\"displayName\":\"Amount\"}]},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum by (resource_namespace, auth_service, user, currency) (max by (resource_namespace, auth_service, user, api_endpoint, currency, period) (tallygate_period_amount{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\", user=~\\\"$user\\\"}) and on (period) tallygate_period_info{month=\\\"last\\\"})\",\"format\":\"table\",\"instant\":true,\"range\":false,\"refId\":\"A\"}],\"title\":\"Last month: amount by user\",\"transformations\":[{\"id\":\"organize\",\"options\":{\"excludeByName\":{\"Time\":true},\"renameByName\":{\"Value\":\"Amount\",\"api_endpoint\":\"Endpoint\",\"auth_service\":\"Service\",\"currency\":\"Currency\",\"per\":\"Per\",\"period\":\"Month\",\"resource_namespace\":\"Namespace\",\"user\":\"User\"}}}],\"type\":\"table\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"Billed requests.\",\"fieldConfig\":{\"defaults\":{\"unit\":\"locale\"},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":12,\"x\":12,\"y\":12},\"id\":12,\"options\":{\"sortBy\":[{\"desc\":true,\"displayName\":\"Requests\"}]},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum by (resource_namespace, auth_service, user) (max by (resource_namespace, auth_service, user, api_endpoint, currency, period) (tallygate_period_requests{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\", user=~\\\"$user\\\"}) and on (period) tallygate_period_info{month=\\\"last\\\"})\",\"format\":\"table\",\"instant\":true,\"range\":false,\"refId\":\"A\"}],\"title\":\"Last month: requests by user\",\"transformations\":[{\"id\":\"organize\",\"options\":{\"excludeByName\":{\"Time\":true},\"renameByName\":{\"Value\":\"Requests\",\"api_endpoint\":\"Endpoint\",\"auth_service\":\"Service\",\"currency\":\"Currency\",\"per\":\"Per\",\"period\":\"Month\",\"resource_namespace\":\"Namespace\",\"user\":\"User\"}}}],\"type\":\"table\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"\",\"fieldConfig\":{\"defaults\":{\"decimals\":4,\"unit\":\"none\"},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":12,\"x\":12,\"y\":20},\"id\":13,\"options\":{\"sortBy\":[{\"desc\":true,\"displayName\":\"Amount\"}]},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum by (resource_namespace, auth_service, api_endpoint, currency) (max by (resource_namespace, auth_service, user, api_endpoint, currency, period) (tallygate_period_amount{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\", user=~\\\"$user\\\"}) and on (period) tallygate_period_info{month=\\\"last\\\"})\",\"format\":\"table\",\"instant\":true,\"range\":false,\"refId\":\"A\"}],\"title\":\"Last month: amount by endpoint\",\"transformations\":[{\"id\":\"organize\",\"options\":{\"excludeByName\":{\"Time\":true},\"renameByName\":{\"Value\":\"Amount\",\"api_endpoint\":\"Endpoint\",\"auth_service\":\"Service\",\"currency\":\"Currency\",\"per\":\"Per\",\"period\":\"Month\",\"resource_namespace\":\"Namespace\",\"user\":\"User\"}}}],\"type\":\"table\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"Billed requests.\",\"fieldConfig\":{\"defaults\":{\"unit\":\"locale\"},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":12,\"x\":12,\"y\":28},\"id\":14,\"options\":{\"sortBy\":[{\"desc\":true,\"displayName\":\"Requests\"}]},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum by (resource_namespace, auth_service, user, api_endpoint) (max by (resource_namespace, auth_service, user, api_endpoint, currency, period) (tallygate_period_requests{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\", user=~\\\"$user\\\"}) and on (period) tallygate_period_info{month=\\\"last\\\"})\",\"format\":\"table\",\"instant\":true,\"range\":false,\"refId\":\"A\"}],\"title\":\"Last month: requests by user and endpoint\",\"transformations\":[{\"id\":\"organize\",\"options\":{\"excludeByName\":{\"Time\":true},\"renameByName\":{\"Value\":\"Requests\",\"api_endpoint\":\"Endpoint\",\"auth_service\":\"Service\",\"currency\":\"Currency\",\"per\":\"Per\",\"period\":\"Month\",\"resource_namespace\":\"Namespace\",\"user\":\"User\"}}}],\"type\":\"table\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"The share of each quota that is used in its current day or month.\",\"fieldConfig\":{\"defaults\":{\"unit\":\"percentunit\"},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":16,\"x\":0,\"y\":36},\"id\":15,\"options\":{\"sortBy\":[{\"desc\":true,\"displayName\":\"Used\"}]},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"max by (resource_namespace, auth_service, user, per) (tallygate_quota_used{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\", user=~\\\"$user\\\"}) / max by (resource_namespace, auth_service, user, per) (tallygate_quota_limit{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\", user=~\\\"$user\\\"} > 0)\",\"format\":\"table\",\"instant\":true,\"range\":false,\"refId\":\"A\"}],\"title\":\"Quota used\",\"transformations\":[{\"id\":\"organize\",\"options\":{\"excludeByName\":{\"Time\":true},\"renameByName\":{\"Value\":\"Used\",\"api_endpoint\":\"Endpoint\",\"auth_service\":\"Service\",\"currency\":\"Currency\",\"per\":\"Per\",\"period\":\"Month\",\"resource_namespace\":\"Namespace\",\"user\":\"User\"}}}],\"type\":\"table\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"Gates of this month and the last that ended without a whole last report. `tallygate usage` names them.\",\"fieldConfig\":{\"defaults\":{},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":8,\"x\":16,\"y\":36},\"id\":16,\"options\":{\"colorMode\":\"none\",\"graphMode\":\"none\",\"textMode\":\"value_and_name\"},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum(max by (resource_namespace, auth_service, period) (tallygate_period_written_off_gates{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\"})) or 0 * max(tallygate_ledger_up == 1)\",\"instant\":true,\"legendFormat\":\"gates\",\"range\":false,\"refId\":\"A\"}],\"title\":\"Gates written off\",\"type\":\"stat\"}],\"refresh\":\"1m\",\"schemaVersion\":39,\"tags\":[\"tallygate\"],\"templating\":{\"list\":[{\"label\":\"Data source\",\"name\":\"datasource\",\"query\":\"prometheus\",\"type\":\"datasource\"},{\"allValue\":\".*\",\"current\":{\"text\":\"All\",\"value\":\"$__all\"},\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"includeAll\":true,\"label\":\"Namespace\",\"multi\":true,\"name\":\"namespace\",\"query\":\"label_values(tallygate_period_requests, resource_namespace)\",\"refresh\":2,\"sort\":1,\"type\":\"query\"},{\"allValue\":\".*\",\"current\":{\"text\":\"All\",\"value\":\"$__all\"},\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"includeAll\":true,\"label\":\"Service\",\"multi\":true,\"name\":\"service\",\"query\":\"label_values(tallygate_period_requests{resource_namespace=~\\\"$namespace\\\"}, auth_service)\",\"refresh\":2,\"sort\":1,\"type\":\"query\"},{\"allValue\":\".*\",\"current\":{\"text\":\"All\",\"value\":\"$__all\"},\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"includeAll\":true,\"label\":\"User\",\"multi\":true,\"name\":\"user\",\"query\":\"label_values(tallygate_period_requests{resource_namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\"}, user)\",\"refresh\":2,\"sort\":1,\"type\":\"query\"}]},\"time\":{\"from\":\"now-1h\",\"to\":\"now\"},\"timezone\":\"utc\",\"title\":\"Tallygate: billing\",\"uid\":\"tallygate-billing\"}"
  tallygate-operations.json: "{\"panels\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"\",\"fieldConfig\":{\"defaults\":{},\"overrides\":[]},\"gridPos\":{\"h\":4,\"w\":6,\"x\":0,\"y\":0},\"id\":1,\"options\":{\"colorMode\":\"none\",\"graphMode\":\"none\",\"textMode\":\"value_and_name\"},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum(tallygate_gate_ready{namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\"})\",\"instant\":true,\"legendFormat\":\"gates\",\"range\":false,\"refId\":\"A\"}],\"title\":\"Gates ready\",\"type\":\"stat\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"Gates that do not hear from the operator, and so do not learn of revoked users.\",\"fieldConfig\":{\"defaults\":{},\"overrides\":[]},\"gridPos\":{\"h\":4,\"w\":6,\"x\":6,\"y\":0},\"id\":2,\"options\":{\"colorMode\":\"none\",\"graphMode\":\"none\",\"textMode\":\"value_and_name\"},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum(1 - tallygate_gate_connected{namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\"})\",\"instant\":true,\"legendFormat\":\"gates\",\"range\":false,\"refId\":\"A\"}],\"title\":\"Gates cut off\",\"type\":\"stat\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"A kill would lose what these have not reported.\",\"fieldConfig\":{\"defaults\":{},\"overrides\":[]},\"gridPos\":{\"h\":4,\"w\":6,\"x\":12,\"y\":0},\"id\":3,\"options\":{\"colorMode\":\"none\",\"graphMode\":\"none\",\"textMode\":\"value_and_name\"},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum(1 - tallygate_meter_durable{namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\"})\",\"instant\":true,\"legendFormat\":\"gates\",\"range\":false,\"refId\":\"A\"}],\"title\":\"Gates counting in memory only\",\"type\":\"stat\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"\",\"fieldConfig\":{\"defaults\":{\"mappings\":[{\"options\":{\"0\":{\"text\":\"Down\"},\"1\":{\"text\":\"Up\"}},\"type\":\"value\"}]},\"overrides\":[]},\"gridPos\":{\"h\":4,\"w\":6,\"x\":18,\"y\":0},\"id\":4,\"options\":{\"colorMode\":\"none\",\"graphMode\":\"none\",\"textMode\":\"value_and_name\"},\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"min(tallygate_ledger_up)\",\"instant\":true,\"legendFormat\":\"ledger\",\"range\":false,\"refId\":\"A\"}],\"title\":\"Ledger\",\"type\":\"stat\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"An estimate from scrapes. The billing dashboard has the exact figures.\",\"fieldConfig\":{\"defaults\":{\"unit\":\"reqps\"},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":12,\"x\":0,\"y\":4},\"id\":5,\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum by (code) (rate(tallygate_requests_total{namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\"}[$__rate_interval]))\",\"legendFormat\":\"{{code}}\",\"refId\":\"A\"}],\"title\":\"Requests by status\",\"type\":\"timeseries\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"\",\"fieldConfig\":{\"defaults\":{\"unit\":\"reqps\"},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":12,\"x\":12,\"y\":4},\"id\":6,\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum by (reason) (rate(tallygate_refused_total{namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\"}[$__rate_interval])) > 0\",\"legendFormat\":\"{{reason}}\",\"refId\":\"A\"}],\"title\":\"Errors answered by the gate\",\"type\":\"timeseries\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"\",\"fieldConfig\":{\"defaults\":{\"unit\":\"reqps\"},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":12,\"x\":0,\"y\":12},\"id\":7,\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"topk(10, sum by (auth_service, user) (rate(tallygate_requests_total{namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\"}[$__rate_interval])))\",\"legendFormat\":\"{{auth_service}}: {{user}}\",\"refId\":\"A\"}],\"title\":\"Busiest users\",\"type\":\"timeseries\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"\",\"fieldConfig\":{\"defaults\":{\"unit\":\"s\"},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":12,\"x\":12,\"y\":12},\"id\":8,\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"histogram_quantile(0.99, sum by (auth_service, le) (rate(tallygate_request_duration_seconds_bucket{namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\"}[$__rate_interval])))\",\"legendFormat\":\"{{auth_service}}\",\"refId\":\"A\"}],\"title\":\"Time to the response's head, 99th percentile\",\"type\":\"timeseries\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"About a second when all is well.\",\"fieldConfig\":{\"defaults\":{\"unit\":\"s\"},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":12,\"x\":0,\"y\":20},\"id\":9,\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"max by (auth_service) (tallygate_meter_unrecorded_seconds{namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\"})\",\"legendFormat\":\"{{auth_service}}\",\"refId\":\"A\"}],\"title\":\"Age of unconfirmed counts\",\"type\":\"timeseries\"},{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"description\":\"A login that passes is checked once, so a steady rate means wrong passwords.\",\"fieldConfig\":{\"defaults\":{\"unit\":\"ops\"},\"overrides\":[]},\"gridPos\":{\"h\":8,\"w\":12,\"x\":12,\"y\":20},\"id\":10,\"targets\":[{\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"expr\":\"sum by (auth_service) (rate(tallygate_password_hashes_total{namespace=~\\\"$namespace\\\", auth_service=~\\\"$service\\\"}[$__rate_interval]))\",\"legendFormat\":\"{{auth_service}}\",\"refId\":\"A\"}],\"title\":\"Slow password checks\",\"type\":\"timeseries\"}],\"refresh\":\"1m\",\"schemaVersion\":39,\"tags\":[\"tallygate\"],\"templating\":{\"list\":[{\"label\":\"Data source\",\"name\":\"datasource\",\"query\":\"prometheus\",\"type\":\"datasource\"},{\"allValue\":\".*\",\"current\":{\"text\":\"All\",\"value\":\"$__all\"},\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"includeAll\":true,\"label\":\"Namespace\",\"multi\":true,\"name\":\"namespace\",\"query\":\"label_values(tallygate_gate_ready, namespace)\",\"refresh\":2,\"sort\":1,\"type\":\"query\"},{\"allValue\":\".*\",\"current\":{\"text\":\"All\",\"value\":\"$__all\"},\"datasource\":{\"type\":\"prometheus\",\"uid\":\"${datasource}\"},\"includeAll\":true,\"label\":\"Service\",\"multi\":true,\"name\":\"service\",\"query\":\"label_values(tallygate_gate_ready{namespace=~\\\"$namespace\\\"}, auth_service)\",\"refresh\":2,\"sort\":1,\"type\":\"query\"}]},\"time\":{\"from\":\"now-6h\",\"to\":\"now\"},\"timezone\":\"utc\",\"title\":\"Tallygate: operations\",\"uid\":\"tallygate-operations\"}"

---
# Source: tallygate/templates/claim.yaml
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  namespace: tallygate-system
  name: tallygate
  labels:
    app.kubernetes.io/name: tallygate
    app.kubernetes.io/instance: tallygate
    app.kubernetes.io/version: "0.1.0"
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: "5Gi"

---
# Source: tallygate/templates/crds.yaml
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: authservices.tallygate.dev
spec:
  group: tallygate.dev
  names:
    categories:
    - tallygate
    kind: AuthService
    plural: authservices
    singular: authservice
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.mode
      name: Mode
      priority: 1
      type: string
    - jsonPath: .status.url
      name: URL
      type: string
    - jsonPath: .status.users
      name: Users
      type: integer
    - jsonPath: .status.gates.ready
      name: Gates
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A gate that checks logins and counts requests in front of an
          application.
        properties:
          spec:
            description: Where the gate listens, whom it lets in, where requests go
              and what they cost.
            properties:
              accessLog:
                default: false
                description: Log a line for each request, with its path but not its
                  query.
                type: boolean
              auth:
                default:
                  methods:
                  - Basic
                  - Bearer
                description: How users log in.
                properties:
                  methods:
                    default:
                    - Basic
                    - Bearer
                    description: '`Basic` takes a username and a password; `Bearer`
                      takes a token.'
                    items:
                      enum:
                      - Basic
                      - Bearer
                      type: string
                    maxItems: 8
                    minItems: 1
                    type: array
                type: object
              billing:
                description: The currency, and the price of endpoints that state none.
                properties:
                  currency:
                    description: An ISO 4217 code. If absent, the bill says `XXX`,
                      the code for no currency.
                    pattern: ^[A-Z]{3}$
                    type: string
                  defaultPrice:
                    description: A decimal in quotes. Zero if absent.
                    pattern: ^[0-9]{1,9}(\.[0-9]{1,9})?$
                    type: string
                type: object
              cpuThreads:
                default: 1
                description: How many threads of each gate serve requests.
                maximum: 64
                minimum: 1
                type: integer
              domain:
                description: The public host name. It goes into the self-signed certificate,
                  `status.url` and `X-Forwarded-Host`.
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              endpoints:
                description: Names and prices for public paths. The first match counts.
                  Any other path is billed at the default price under its own name,
                  with numbers, UUIDs and long hex segments as `{id}`.
                items:
                  description: A line on the bill.
                  properties:
                    methods:
                      description: The HTTP methods that match. All do if this is
                        absent.
                      items:
                        maxLength: 32
                        pattern: ^[A-Z][A-Z-]*$
                        type: string
                      maxItems: 16
                      type: array
                    name:
                      description: The name in metrics and on the bill. Defaults to
                        `path`.
                      maxLength: 256
                      minLength: 1
                      type: string
                    path:
                      description: A public path, where `{name}` matches one segment
                        and a final `{name...}` all that remain.
                      maxLength: 256
                      pattern: ^/[^*?#\s]*$
                      type: string
                    price:
                      description: The price of a request, or of a unit if the upstream
                        sends `Tallygate-Units`, as a decimal in quotes.
                      pattern: ^[0-9]{1,9}(\.[0-9]{1,9})?$
                      type: string
                  required:
                  - path
                  type: object
                maxItems: 1024
                type: array
              mode:
                default: Sidecar
                description: '`Sidecar` puts a gate into each pod that has the label
                  `tallygate.dev/service: <name>`. `Gateway` runs the gates as a Deployment
                  of their own.'
                enum:
                - Sidecar
                - Gateway
                type: string
              networkPolicy:
                description: Closes the way around the gate in Sidecar mode.
                properties:
                  enabled:
                    description: Keep a NetworkPolicy that lets traffic into the labelled
                      pods only on the gate's ports and `openPorts`.
                    type: boolean
                  openPorts:
                    description: Further TCP ports that stay open, such as the application's
                      own metrics.
                    items:
                      maximum: 65535
                      minimum: 1
                      type: integer
                    maxItems: 64
                    type: array
                required:
                - enabled
                type: object
              port:
                default: 8443
                description: The port of the gate, and of the Service `<name>-gate`.
                maximum: 65535
                minimum: 1
                type: integer
                x-kubernetes-validations:
                - message: 9480 is the gate's metrics port; choose another
                  rule: self != 9480
              properties:
                description: Free facts for a catalogue or an offer, echoed in the
                  status.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              replicas:
                description: How many gates run in Gateway mode. If absent, the Deployment
                  starts with one and an autoscaler may take over.
                maximum: 65535
                minimum: 0
                type: integer
              requestTimeout:
                default: 60s
                description: How long a client has to send its request's body, unless
                  the response starts first. A ServiceUser may override it.
                maxLength: 28
                type: string
                x-kubernetes-validations:
                - message: must be a duration above zero, such as 500ms, 60s or 1h30m
                  rule: self.matches('^([0-9]{1,5}(ms|s|m|h)){1,4}$') && self.matches('[1-9]')
              responseTimeout:
                default: 60s
                description: How long the upstream has to start its response once
                  it has the request. A response that has started is never cut. A
                  ServiceUser may override it.
                maxLength: 28
                type: string
                x-kubernetes-validations:
                - message: must be a duration above zero, such as 500ms, 60s or 1h30m
                  rule: self.matches('^([0-9]{1,5}(ms|s|m|h)){1,4}$') && self.matches('[1-9]')
              routes:
                description: Where requests go. The longest `from` that matches by
                  whole segments wins.
                items:
                  description: A path prefix and the one backend that serves it.
                  properties:
                    from:
                      description: The public path prefix, such as `/api`.
                      maxLength: 256
                      pattern: ^/[^*{}?#;\s]*$
                      type: string
                    public:
                      default: false
                      description: Skip the login and the bill.
                      type: boolean
                    to:
                      description: The upstream, such as `http://127.0.0.1:8080/v1`.
                        Its path replaces `from`.
                      maxLength: 2048
                      pattern: ^http://[^/@?#\s]+(/[^?#\s]*)?$
                      type: string
                    usage:
                      description: Set to `{}` to show callers their own usage and
                        quota here, free of charge.
                      type: object
                  required:
                  - from
                  type: object
                  x-kubernetes-validations:
                  - message: set exactly one of to and usage
                    rule: has(self.to) != has(self.usage)
                  - message: only a route with to can be public
                    rule: '!self.public || has(self.to)'
                maxItems: 256
                minItems: 1
                type: array
              tls:
                default:
                  mode: SelfSigned
                description: Where the gate's certificate comes from.
                properties:
                  mode:
                    default: SelfSigned
                    description: '`SelfSigned` has the operator keep a certificate
                      in the Secret `<name>-gate-tls`. `Secret` uses yours. `Disabled`
                      serves plain HTTP, for use behind something else that ends TLS.'
                    enum:
                    - SelfSigned
                    - Secret
                    - Disabled
                    type: string
                  secretName:
                    description: A Secret with `tls.crt` and `tls.key`. A renewal
                      applies without a restart.
                    maxLength: 253
                    minLength: 1
                    type: string
                type: object
                x-kubernetes-validations:
                - message: 'set secretName together with mode: Secret, or neither'
                  rule: has(self.secretName) == (self.mode == 'Secret')
            required:
            - routes
            type: object
          status:
            default:
              observedGeneration: -1
            description: What the operator last saw.
            properties:
              authMethods:
                description: The accepted ways to log in.
                items:
                  enum:
                  - Basic
                  - Bearer
                  type: string
                type: array
              certHash:
                description: '`sha3:` and the SHA3-256 of the certificate file, in
                  hex.'
                type: string
              certSha256:
                description: The SHA-256 fingerprint of the certificate that clients
                  see, in hex.
                type: string
              conditions:
                description: '`Ready`; `Reconciling` or `Stalled` while it is not;
                  and `Bypassable` when the application answers around the gate.'
                items:
                  description: One aspect of a resource's state.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause and the fix, for people.
                      type: string
                    observedGeneration:
                      description: The generation of the resource that this describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause, as a stable CamelCase word.
                      type: string
                    status:
                      description: '`True`, `False` or `Unknown`.'
                      type: string
                    type:
                      description: The aspect, such as `Ready`.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              gates:
                description: The service's gates.
                properties:
                  ready:
                    description: Gates that are ready and connected to the operator.
                    minimum: 0
                    type: integer
                  total:
                    description: Pods that should have a gate.
                    minimum: 0
                    type: integer
                required:
                - ready
                - total
                type: object
              observedGeneration:
                description: The generation that this status describes, or -1 before
                  the operator has seen the resource.
                format: int64
                type: integer
              properties:
                description: A copy of `spec.properties`.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              url:
                description: Where clients reach the gate.
                type: string
              users:
                description: How many users the gates know, suspended ones included.
                minimum: 0
                type: integer
            required:
            - observedGeneration
            type: object
        required:
        - spec
        title: AuthService
        type: object
        x-kubernetes-validations:
        - message: metadata.name must start with a letter and have at most 58 lower-case
            letters, digits and hyphens, as it names a Service
          rule: self.metadata.name.matches('^[a-z][-a-z0-9]{0,57}$')
    served: true
    storage: true
    subresources:
      status: {}

---
# Source: tallygate/templates/crds.yaml
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: serviceusers.tallygate.dev
spec:
  group: tallygate.dev
  names:
    categories:
    - tallygate
    kind: ServiceUser
    plural: serviceusers
    singular: serviceuser
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.service
      name: Service
      type: string
    - jsonPath: .status.usage.requests
      name: Requests
      type: integer
    - jsonPath: .status.usage.amount
      name: Amount
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Someone who may use an AuthService, and is billed for it.
        properties:
          spec:
            description: Who the user is, how they prove it and how much they may
              use.
            properties:
              credentials:
                description: Any one admits the user, so the old and the new can overlap
                  in a rotation.
                items:
                  description: Exactly one way to log in.
                  properties:
                    password:
                      description: A password for Basic authentication. One final
                        line break is dropped.
                      properties:
                        secretKeyRef:
                          description: The Secret that holds the value. A change to
                            it applies at once.
                          properties:
                            key:
                              description: A key in that Secret.
                              maxLength: 253
                              minLength: 1
                              type: string
                            name:
                              description: The name of a Secret in this namespace.
                              maxLength: 253
                              minLength: 1
                              type: string
                          required:
                          - key
                          - name
                          type: object
                      required:
                      - secretKeyRef
                      type: object
                    passwordHash:
                      description: 'A password''s hash: argon2, bcrypt, sha-crypt,
                        md5-crypt, apr1 or {SHA}.'
                      properties:
                        secretKeyRef:
                          description: The Secret that holds the hash. A change to
                            it applies at once.
                          properties:
                            key:
                              description: A key in that Secret.
                              maxLength: 253
                              minLength: 1
                              type: string
                            name:
                              description: The name of a Secret in this namespace.
                              maxLength: 253
                              minLength: 1
                              type: string
                          required:
                          - key
                          - name
                          type: object
                        value:
                          description: The hash itself.
                          maxLength: 1024
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: set exactly one of value and secretKeyRef
                        rule: has(self.value) != has(self.secretKeyRef)
                    token:
                      description: A token for Bearer authentication, without the
                        word `Bearer`. One final line break is dropped.
                      properties:
                        secretKeyRef:
                          description: The Secret that holds the value. A change to
                            it applies at once.
                          properties:
                            key:
                              description: A key in that Secret.
                              maxLength: 253
                              minLength: 1
                              type: string
                            name:
                              description: The name of a Secret in this namespace.
                              maxLength: 253
                              minLength: 1
                              type: string
                          required:
                          - key
                          - name
                          type: object
                      required:
                      - secretKeyRef
                      type: object
                    tokenHash:
                      description: A token's SHA-256, as `sha256:` and 64 hex digits.
                      properties:
                        secretKeyRef:
                          description: The Secret that holds the hash. A change to
                            it applies at once.
                          properties:
                            key:
                              description: A key in that Secret.
                              maxLength: 253
                              minLength: 1
                              type: string
                            name:
                              description: The name of a Secret in this namespace.
                              maxLength: 253
                              minLength: 1
                              type: string
                          required:
                          - key
                          - name
                          type: object
                        value:
                          description: The hash itself.
                          maxLength: 1024
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: set exactly one of value and secretKeyRef
                        rule: has(self.value) != has(self.secretKeyRef)
                  type: object
                  x-kubernetes-validations:
                  - message: set exactly one of password, passwordHash, token and
                      tokenHash
                    rule: '[has(self.password), has(self.passwordHash), has(self.token),
                      has(self.tokenHash)].exists_one(set, set)'
                maxItems: 16
                minItems: 1
                type: array
              quota:
                description: How many billed requests the user may make, across all
                  gates.
                properties:
                  per:
                    description: The calendar period, in UTC.
                    enum:
                    - Day
                    - Month
                    type: string
                  requests:
                    description: How many billed requests pass in one period. Failures
                      and refusals use none.
                    format: int64
                    minimum: 0
                    type: integer
                required:
                - per
                - requests
                type: object
              rateLimit:
                description: How fast the user may send requests to each gate.
                properties:
                  per:
                    description: The length of a window, which the first request opens.
                    maxLength: 28
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration above zero, such as 500ms, 60s or
                        1h30m
                      rule: self.matches('^([0-9]{1,5}(ms|s|m|h)){1,4}$') && self.matches('[1-9]')
                  requests:
                    description: How many requests pass in one window.
                    format: int64
                    minimum: 1
                    type: integer
                required:
                - per
                - requests
                type: object
              requestTimeout:
                description: Overrides the service's `requestTimeout`.
                maxLength: 28
                type: string
                x-kubernetes-validations:
                - message: must be a duration above zero, such as 500ms, 60s or 1h30m
                  rule: self.matches('^([0-9]{1,5}(ms|s|m|h)){1,4}$') && self.matches('[1-9]')
              responseTimeout:
                description: Overrides the service's `responseTimeout`.
                maxLength: 28
                type: string
                x-kubernetes-validations:
                - message: must be a duration above zero, such as 500ms, 60s or 1h30m
                  rule: self.matches('^([0-9]{1,5}(ms|s|m|h)){1,4}$') && self.matches('[1-9]')
              service:
                description: The name of an AuthService in this namespace.
                maxLength: 58
                pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                type: string
              suspended:
                default: false
                description: Refuse the user's requests, with 403.
                type: boolean
              username:
                description: The name for logging in and on the bill. Defaults to
                  the resource's name. On a clash the older resource keeps it.
                maxLength: 253
                minLength: 1
                pattern: ^[^:\x00-\x20\x7f]([^:\x00-\x1f\x7f]*[^:\x00-\x20\x7f])?$
                type: string
            required:
            - credentials
            - service
            type: object
          status:
            default:
              observedGeneration: -1
            description: What the operator last saw.
            properties:
              conditions:
                description: '`Ready` once every connected gate enforces this generation;
                  `Reconciling` or `Stalled` until then.'
                items:
                  description: One aspect of a resource's state.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause and the fix, for people.
                      type: string
                    observedGeneration:
                      description: The generation of the resource that this describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause, as a stable CamelCase word.
                      type: string
                    status:
                      description: '`True`, `False` or `Unknown`.'
                      type: string
                    type:
                      description: The aspect, such as `Ready`.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              observedGeneration:
                description: The generation that this status describes, or -1 before
                  the operator has seen the resource.
                format: int64
                type: integer
              usage:
                description: This month so far. It trails the bill, which `tallygate
                  usage` shows.
                properties:
                  amount:
                    description: What the user owes in `currency`, as a decimal.
                    type: string
                  currency:
                    description: The service's currency.
                    type: string
                  failures:
                    description: Requests that are counted but not billed.
                    format: int64
                    type: integer
                  period:
                    description: The month, such as `2026-12`.
                    type: string
                  requests:
                    description: Counted requests, failures included.
                    format: int64
                    type: integer
                required:
                - amount
                - currency
                - failures
                - period
                - requests
                type: object
            required:
            - observedGeneration
            type: object
        required:
        - spec
        title: ServiceUser
        type: object
    selectableFields:
    - jsonPath: .spec.service
    served: true
    storage: true
    subresources:
      status: {}

---
# Source: tallygate/templates/crds.yaml
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: usagereviews.billing.tallygate.dev
spec:
  group: billing.tallygate.dev
  names:
    kind: UsageReview
    plural: usagereviews
    singular: usagereview
  scope: Cluster
  versions:
  - name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A short-lived request for the bill, made by `tallygate usage`.
        properties:
          spec:
            description: The question, and in a dry run's response its answer.
            properties:
              after:
                description: The last line of the page before.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              bill:
                description: 'Set by the operator: one page of the bill.'
                type: object
                x-kubernetes-preserve-unknown-fields: true
              grant:
                description: 'In a dry run: the name of a stored review with the same
                  selection.'
                type: string
              selection:
                description: The `period`, and optionally a `namespace`, a `service`
                  and a `user`.
                type: object
                x-kubernetes-preserve-unknown-fields: true
            required:
            - selection
            type: object
        required:
        - spec
        title: UsageReview
        type: object
    served: true
    storage: true

---
# Source: tallygate/templates/rbac-users.yaml
# Anyone may ask for a bill. The webhook answers only those who may list the namespace's ServiceUsers.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: tallygate-usage
  labels:
    app.kubernetes.io/name: tallygate
    app.kubernetes.io/instance: tallygate
    app.kubernetes.io/version: "0.1.0"
rules:
  - {apiGroups: [billing.tallygate.dev], resources: [usagereviews], verbs: [create]}

---
# Source: tallygate/templates/rbac-users.yaml
# Extends the built-in roles edit and admin. Not view, since a ServiceUser may hold a password's hash.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: tallygate-edit
  labels:
    app.kubernetes.io/name: tallygate
    app.kubernetes.io/instance: tallygate
    app.kubernetes.io/version: "0.1.0"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [tallygate.dev]
    resources: [authservices, serviceusers]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]

---
# Source: tallygate/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: tallygate
  labels:
    app.kubernetes.io/name: tallygate
    app.kubernetes.io/instance: tallygate
    app.kubernetes.io/version: "0.1.0"
rules:
  - {apiGroups: [tallygate.dev], resources: [authservices], verbs: [get, list, watch]}
  - {apiGroups: [tallygate.dev], resources: [serviceusers], verbs: [list, watch]}
  - {apiGroups: [tallygate.dev], resources: [authservices/status, serviceusers/status], verbs: [patch]}
  - {apiGroups: [billing.tallygate.dev], resources: [usagereviews], verbs: [get, list, delete]}
  # Credentials and certificates. Only the metadata of other Secrets is read, which RBAC cannot express.
  - {apiGroups: [""], resources: [secrets], verbs: [get, list, watch, create, patch]}
  - {apiGroups: [""], resources: [pods], verbs: [get, list, watch]}
  # The objects named <service>-gate. To adopt one takes the right to delete it.
  - {apiGroups: [""], resources: [services], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [apps], resources: [deployments], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [networking.k8s.io], resources: [networkpolicies], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
  # Who a gate is, and who may read a bill.
  - {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
  - {apiGroups: [authorization.k8s.io], resources: [subjectaccessreviews], verbs: [create]}
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [tallygate]
    verbs: [get, patch]

---
# Source: tallygate/templates/rbac-users.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: tallygate-usage
  labels:
    app.kubernetes.io/name: tallygate
    app.kubernetes.io/instance: tallygate
    app.kubernetes.io/version: "0.1.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: tallygate-usage}
subjects:
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:authenticated"}

---
# Source: tallygate/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: tallygate
  labels:
    app.kubernetes.io/name: tallygate
    app.kubernetes.io/instance: tallygate
    app.kubernetes.io/version: "0.1.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: tallygate}
subjects:
  - {kind: ServiceAccount, namespace: tallygate-system, name: tallygate}

---
# Source: tallygate/templates/service.yaml
apiVersion: v1
kind: Service
metadata:
  namespace: tallygate-system
  name: tallygate
  labels:
    app.kubernetes.io/name: tallygate
    app.kubernetes.io/instance: tallygate
    app.kubernetes.io/version: "0.1.0"
spec:
  selector:
    app.kubernetes.io/name: tallygate
    app.kubernetes.io/instance: tallygate
  ports:
    - {name: webhook, port: 443, targetPort: webhook}
    - {name: channel, port: 9444, targetPort: channel}

---
# Source: tallygate/templates/deployment.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  namespace: tallygate-system
  name: tallygate
  labels:
    app.kubernetes.io/name: tallygate
    app.kubernetes.io/instance: tallygate
    app.kubernetes.io/version: "0.1.0"
spec:
  replicas: 1
  strategy:
    # One pod at a time has the volume.
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: tallygate
      app.kubernetes.io/instance: tallygate
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tallygate
        app.kubernetes.io/instance: tallygate
        app.kubernetes.io/version: "0.1.0"
    spec:
      serviceAccountName: tallygate
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
        fsGroup: 65532
      containers:
        - name: operator
          image: "tallygate:0.1.0"
          imagePullPolicy: IfNotPresent
          command: [/usr/local/bin/tallygate-operator]
          env:
            - {name: TALLYGATE_NAME, value: "tallygate"}
            - {name: TALLYGATE_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
            - {name: TALLYGATE_POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: TALLYGATE_POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - {name: TALLYGATE_LOG, value: "info"}
            - {name: TALLYGATE_USAGE_INTERVAL, value: "30"}
            - name: TALLYGATE_GATE
              value: "{\"image\":\"tallygate:0.1.0\",\"imagePullPolicy\":\"IfNotPresent\",\"imagePullSecrets\":[],\"log\":\"info\",\"resources\":{\"limits\":{\"memory\":\"512Mi\"},\"requests\":{\"cpu\":\"10m\",\"memory\":\"16Mi\"}},\"stopDelaySeconds\":5}"
            - {name: TALLYGATE_STATE, value: /var/lib/tallygate}
          ports:
            - {name: webhook, containerPort: 9443}
            - {name: channel, containerPort: 9444}
            - {name: relay, containerPort: 9445}
            - {name: metrics, containerPort: 9480}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          resources: {"limits":{"memory":"1Gi"},"requests":{"cpu":"50m","memory":"64Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: ledger, mountPath: /var/lib/tallygate}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: ledger
          persistentVolumeClaim:
            claimName: "tallygate"
        # SQLite sorts large results in temporary files.
        - {name: scratch, emptyDir: {}}

---
# Source: tallygate/templates/webhooks.yaml
# There is no caBundle here: the operator keeps it, so the chart renders the same every time.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: tallygate
  labels:
    app.kubernetes.io/name: tallygate
    app.kubernetes.io/instance: tallygate
    app.kubernetes.io/version: "0.1.0"
webhooks:
  - name: inject.tallygate.dev
    clientConfig:
      service: {"name":"tallygate","namespace":"tallygate-system","path":"/inject"}
    # No namespace is exempt, so a labelled pod never runs unguarded. Other pods never reach the webhook.
    objectSelector:
      matchExpressions:
        - {key: tallygate.dev/service, operator: Exists}
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE, UPDATE], scope: Namespaced}
    matchConditions:
      - name: new-or-relabelled
        expression: >-
          oldObject == null ||
          object.metadata.?labels[?'tallygate.dev/service'] != oldObject.metadata.?labels[?'tallygate.dev/service']
    failurePolicy: Fail
    reinvocationPolicy: IfNeeded
    sideEffects: None
    admissionReviewVersions: [v1]
  - name: usage.tallygate.dev
    clientConfig:
      service: {"name":"tallygate","namespace":"tallygate-system","path":"/usage"}
    rules:
      - {apiGroups: [billing.tallygate.dev], apiVersions: ["*"], resources: [usagereviews], operations: [CREATE, UPDATE]}
    failurePolicy: Fail
    timeoutSeconds: 30
    # Reading the last page deletes the grant, whose only purpose was that reading.
    sideEffects: NoneOnDryRun
    admissionReviewVersions: [v1]
