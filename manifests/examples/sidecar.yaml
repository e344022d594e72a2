# An application with a gate in each of its pods, and two users.
apiVersion: tallygate.dev/v1alpha1
kind: AuthService
metadata:
  name: shop
spec:
  routes:
    - {from: /, to: "http://127.0.0.1:8080"}
    - {from: /my-usage, usage: {}}
  endpoints:
    - {path: "/items/{id}", price: "0.002"}
  billing: {currency: EUR, defaultPrice: "0.001"}
---
apiVersion: tallygate.dev/v1alpha1
kind: ServiceUser
metadata:
  name: alice
spec:
  service: shop
  credentials:
    - password: {secretKeyRef: {name: shop-logins, key: alice}}
---
apiVersion: tallygate.dev/v1alpha1
kind: ServiceUser
metadata:
  name: bob
spec:
  service: shop
  credentials:
    - token: {secretKeyRef: {name: shop-logins, key: bob}}
  rateLimit: {requests: 100, per: 1s}
  quota: {requests: 1000000, per: Month}
---
# For trying out. Keep real Secrets out of Git.
apiVersion: v1
kind: Secret
metadata:
  name: shop-logins
stringData:
  alice: wonderland
  bob: example-token
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop
spec:
  selector:
    matchLabels: {app: shop}
  template:
    metadata:
      labels:
        app: shop
        tallygate.dev/service: shop
    spec:
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: shop
          image: busybox:1
          # On 127.0.0.1, only the gate can reach it.
          command:
            - sh
            - -c
            - |
              mkdir -p /tmp/items && echo Welcome > /tmp/index.html && echo Teapot > /tmp/items/1
              trap exit TERM
              httpd -f -p 127.0.0.1:8080 -h /tmp & wait
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
