apiVersion: limpet.dev/v1alpha1
kind: WorkerPool
metadata: {name: search}
spec:
  replicas: 1
  handler:
    command: [python3, search.py]
  template: # the local mode starts the handler in this file's directory instead
    spec:
      containers:
        - name: main
          image: example.com/search:1 # build this from the example's Dockerfile
          workingDir: /app
          env: [{name: ORT_DISABLE_TELEMETRY, value: "1"}] # stops ONNX Runtime from reporting to Microsoft
          resources:
            limits: {memory: 1Gi} # for a GPU, add nvidia.com/gpu: 1
