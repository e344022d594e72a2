# A Control Agent for a Kea server, whose socket is in a volume of its pod, and a user who may only read.
apiVersion: tallygate.dev/v1alpha1
kind: AuthService
metadata:
  name: dhcp
spec:
  port: 8000
  routes:
    - from: /
      control:
        sockets: {dhcp4: /run/kea/dhcp4.sock}
        volume: sockets
---
apiVersion: tallygate.dev/v1alpha1
kind: ServiceUser
metadata:
  name: monitor
spec:
  service: dhcp
  credentials:
    - password: {secretKeyRef: {name: dhcp-logins, key: monitor}}
  commands:
    allow: ["^(list-commands|status-get|statistic-get|statistic-get-all)$"]
---
# For trying out. Keep real Secrets out of Git.
apiVersion: v1
kind: Secret
metadata:
  name: dhcp-logins
stringData:
  monitor: example-password
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: dhcp
data:
  # With no interfaces, it hands out no address.
  dhcp4.conf: |
    {"Dhcp4": {
      "interfaces-config": {"interfaces": []},
      "control-socket": {"socket-type": "unix", "socket-name": "/run/kea/dhcp4.sock"},
      "lease-database": {"type": "memfile", "persist": false}
    }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dhcp
spec:
  selector:
    matchLabels: {app: dhcp}
  template:
    metadata:
      labels:
        app: dhcp
        tallygate.dev/service: dhcp
    spec:
      securityContext:
        runAsNonRoot: true
        # The gate runs as this user too, and so may open Kea's socket.
        runAsUser: 65534
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: dhcp4
          # Put your image of Kea here.
          image: kea:2
          command: [kea-dhcp4, -c, /etc/kea/dhcp4.conf]
          volumeMounts:
            - {name: sockets, mountPath: /run/kea}
            - {name: configuration, mountPath: /etc/kea}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
      volumes:
        - {name: sockets, emptyDir: {}}
        - {name: configuration, configMap: {name: dhcp}}
