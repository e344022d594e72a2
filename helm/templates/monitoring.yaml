{{- $name := include "tallygate.name" . }}
{{- $labels := include "tallygate.labels" . | fromYaml }}
{{- with .Values.monitoring.podMonitor }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}-operator
  namespace: {{ $.Release.Namespace }}
  labels: {{ merge (dict) .labels $labels | toJson }}
spec:
  selector:
    matchLabels:
      {{- include "tallygate.selector" $ | nindent 6 }}
  podMetricsEndpoints:
    - {port: metrics, interval: {{ .interval }}}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}-gates
  namespace: {{ $.Release.Namespace }}
  labels: {{ merge (dict) .labels $labels | toJson }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchExpressions:
      - {key: tallygate.dev/gate, operator: Exists}
  podMetricsEndpoints:
    - {port: gate-metrics, interval: {{ .interval }}}
{{- end }}
{{- end }}
{{- if .Values.monitoring.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{ merge (dict) .Values.monitoring.alerts.labels $labels | toJson }}
spec:
  {{- .Files.Get "alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboards.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-dashboards
  namespace: {{ .Release.Namespace }}
  labels: {{ merge (dict) .Values.monitoring.dashboards.labels $labels | toJson }}
data:
  {{- range $path, $_ := .Files.Glob "dashboards/*.json" }}
  tallygate-{{ base $path }}: {{ $.Files.Get $path | fromJson | toRawJson | quote }}
  {{- end }}
{{- end }}
{{- with .Values.monitoring.allowFrom }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  namespace: {{ $.Release.Namespace }}
  {{- include "tallygate.metadata" $ | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "tallygate.selector" $ | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: webhook}, {port: channel}, {port: relay}]
    - ports: [{port: metrics}]
      from: {{ toJson . }}
{{- end }}
