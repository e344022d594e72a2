apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - install.yaml
# Name your image here. The operator gives gates the same one.
images:
  - name: tallygate
    newName: tallygate
