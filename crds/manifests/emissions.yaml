# Generated from the types in crds/src by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: emissions.limpet.dev
spec:
  group: limpet.dev
  names:
    kind: Emission
    plural: emissions
    singular: emission
  scope: Namespaced
  versions:
  - name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          An Emission sends one event to its namespace. The operator deletes it once the
          event is stored.
        properties:
          spec:
            description: The event to send.
            properties:
              data:
                description: The event's payload, which is any JSON value of at most 64 KiB.
                x-kubernetes-preserve-unknown-fields: true
              event:
                description: "The name of the event: dot-separated words of letters, digits, '_' and '-'. At most 200 characters."
                maxLength: 200
                pattern: ^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$
                type: string
            required:
            - event
            type: object
        required:
        - spec
        title: Emission
        type: object
    served: true
    storage: true
