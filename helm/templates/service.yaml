apiVersion: v1
kind: Service
metadata:
  namespace: {{ .Release.Namespace }}
  {{- include "tallygate.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "tallygate.selector" . | nindent 4 }}
  ports:
    - {name: webhook, port: 443, targetPort: webhook}
    - {name: channel, port: 9444, targetPort: channel}
