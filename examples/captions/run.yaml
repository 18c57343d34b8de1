apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: june}
spec:
  template: caption
  params: {folder: /photos/june}
  startAt: "2026-01-01T00:00:00Z" # a time in the future would delay the run
