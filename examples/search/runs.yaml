apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: first}
spec:
  template: search
  params: {query: "Which animal sticks to stone?"}
---
apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: second}
spec:
  template: search
  params: {query: "Where can I get lunch?"}
