{{- $service := dict "name" (include "tallygate.name" .) "namespace" .Release.Namespace }}
# There is no caBundle here: the operator keeps it, so the chart renders the same every time.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  {{- include "tallygate.metadata" . | nindent 2 }}
webhooks:
  - name: inject.tallygate.dev
    clientConfig:
      service: {{ merge (dict "path" "/inject") $service | toJson }}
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
      service: {{ merge (dict "path" "/usage") $service | toJson }}
    rules:
      - {apiGroups: [billing.tallygate.dev], apiVersions: ["*"], resources: [usagereviews], operations: [CREATE, UPDATE]}
    failurePolicy: Fail
    timeoutSeconds: 30
    # Reading the last page deletes the grant, whose only purpose was that reading.
    sideEffects: NoneOnDryRun
    admissionReviewVersions: [v1]
