# Two gates of their own before an existing Service, with a user whose password is stored only as a hash.
apiVersion: tallygate.dev/v1alpha1
kind: AuthService
metadata:
  name: reports
spec:
  mode: Gateway
  replicas: 2
  port: 8444
  routes:
    - {from: /v1, to: "http://reports:8080/api"}
    - {from: /status, to: "http://reports:8080/healthz", public: true}
  billing: {currency: USD, defaultPrice: "0.05"}
---
apiVersion: tallygate.dev/v1alpha1
kind: ServiceUser
metadata:
  name: carol
spec:
  service: reports
  username: carol@example.com
  credentials:
    # Of the password "secret", from: htpasswd -nB -C 11 carol
    - passwordHash: {value: "$2y$11$kf7QqJOqY1Y.qE0bYBWjTuF0mRi8JXlVgioIJryIlZjYisetoNL1O"}
  quota: {requests: 1000, per: Day}
