{{- define "tallygate.name" -}}
{{- if contains "tallygate" .Release.Name }}{{ .Release.Name }}{{ else }}{{ .Release.Name }}-tallygate{{ end }}
{{- end }}

{{- define "tallygate.selector" -}}
app.kubernetes.io/name: tallygate
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{- define "tallygate.labels" -}}
{{ include "tallygate.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{/* The name and labels of an object that is named after the release. */}}
{{- define "tallygate.metadata" -}}
name: {{ include "tallygate.name" . }}
labels:
  {{- include "tallygate.labels" . | nindent 2 }}
{{- end }}

{{- define "tallygate.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* Not empty if the operator mounts a claim. */}}
{{- define "tallygate.hasVolume" -}}
{{- if or (not .Values.ledger.postgres.secretName) .Values.ledger.sqlite.keepMounted }}true{{ end }}
{{- end }}
