# A command that runs once. Read its result with: tallygate job logs -f report
apiVersion: tallygate.dev/v1alpha1
kind: ShellJob
metadata:
  name: report
spec:
  image: busybox:1
  script: |
    cp "$TALLYGATE_INPUT" "$TALLYGATE_OUTPUT/copy.json"
    echo done
  input: {month: 2026-11}
  timeout: 1m
