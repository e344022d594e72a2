# An API that takes orders for commands, and a user who may order two.
apiVersion: tallygate.dev/v1alpha1
kind: AuthService
metadata:
  name: orders
spec:
  mode: Gateway
  port: 8446
  routes:
    - from: /api/v1
      exec: {image: "busybox:1"}
  billing: {currency: EUR, defaultPrice: "0.1"}
---
apiVersion: tallygate.dev/v1alpha1
kind: ServiceUser
metadata:
  name: erin
spec:
  service: orders
  credentials:
    - token: {secretKeyRef: {name: orders-logins, key: erin}}
  commands:
    allow: ["^uname( |$)", "^date$"]
---
# For trying out. Keep real Secrets out of Git.
apiVersion: v1
kind: Secret
metadata:
  name: orders-logins
stringData:
  erin: example-order-token
