apiVersion: limpet.dev/v1alpha1
kind: WorkerPool
metadata: {name: embed}
spec:
  replicas: 1
  handler:
    command: [python3, embedder.py]
  template: # the local mode starts the handler in this file's directory instead
    spec:
      containers:
        - name: main
          image: python:3.13-slim
          workingDir: /app
          volumeMounts: [{name: code, mountPath: /app}]
      volumes: [{name: code, configMap: {name: embedder}}]
