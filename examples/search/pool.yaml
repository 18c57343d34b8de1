apiVersion: limpet.dev/v1alpha1
kind: WorkerPool
metadata: {name: search}
spec:
  replicas: 1
  handler:
    command: [python3, search.py]
  template: # the local mode starts the handler in this file's folder instead
    spec:
      containers:
        - name: main
          image: example.com/search:1 # build it from the Dockerfile here
          workingDir: /app
          env: [{name: ORT_DISABLE_TELEMETRY, value: "1"}] # or ONNX Runtime reports its use to Microsoft
          resources:
            limits: {memory: 1Gi} # on a GPU, add nvidia.com/gpu: 1
