{{- $name := include "tallygate.name" . }}
# Anyone may ask for a bill. The webhook answers only those who may list the namespace's ServiceUsers.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-usage
  labels:
    {{- include "tallygate.labels" . | nindent 4 }}
rules:
  - {apiGroups: [billing.tallygate.dev], resources: [usagereviews], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}-usage
  labels:
    {{- include "tallygate.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}-usage}
subjects:
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:authenticated"}
---
# Extends the built-in roles edit and admin. Not view, since a ServiceUser may hold a password's hash.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-edit
  labels:
    {{- include "tallygate.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [tallygate.dev]
    resources: [authservices, serviceusers]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
