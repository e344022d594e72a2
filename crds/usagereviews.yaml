# Generated from crds/src by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: usagereviews.billing.tallygate.dev
spec:
  group: billing.tallygate.dev
  names:
    kind: UsageReview
    plural: usagereviews
    singular: usagereview
  scope: Cluster
  versions:
  - name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A short-lived request for the bill, made by `tallygate usage`.
        properties:
          spec:
            description: The question, and in a dry run's response its answer.
            properties:
              after:
                description: The last line of the page before.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              bill:
                description: "Set by the operator: one page of the bill."
                type: object
                x-kubernetes-preserve-unknown-fields: true
              grant:
                description: "In a dry run: the name of a stored review with the same selection."
                type: string
              selection:
                description: The `period`, and optionally a `namespace`, a `service` and a `user`.
                type: object
                x-kubernetes-preserve-unknown-fields: true
            required:
            - selection
            type: object
        required:
        - spec
        title: UsageReview
        type: object
    served: true
    storage: true
