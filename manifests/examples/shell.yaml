# Scripts that answer requests, behind a login. They run in a container of their own, beside the gate.
apiVersion: tallygate.dev/v1alpha1
kind: AuthService
metadata:
  name: tools
spec:
  mode: Gateway
  port: 8445
  routes:
    - from: /
      shell:
        image: busybox:1
        timeout: 10s
        routes:
          - urlPattern: /hello/{name}
            command: response /body "$(request /user) greets $(request /matches/name)"
          - method: POST
            urlPattern: /sha256
            command: kapow get /request/body | sha256sum | kapow set /response/body
  endpoints:
    - {path: /sha256, price: "0.01"}
  billing: {currency: EUR, defaultPrice: "0.001"}
---
apiVersion: tallygate.dev/v1alpha1
kind: ServiceUser
metadata:
  name: dave
spec:
  service: tools
  credentials:
    - password: {secretKeyRef: {name: tools-logins, key: dave}}
---
# For trying out. Keep real Secrets out of Git.
apiVersion: v1
kind: Secret
metadata:
  name: tools-logins
stringData:
  dave: example-password
