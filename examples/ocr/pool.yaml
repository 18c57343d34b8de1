apiVersion: limpet.dev/v1alpha1
kind: WorkerPool
metadata: {name: ocr}
spec:
  replicas: 1
  handler:
    command: [python3, ocr.py]
  template:
    spec:
      containers:
        - name: main
          image: example.com/ocr:1 # build this from the example's Dockerfile
          workingDir: /app
          env: [{name: ORT_DISABLE_TELEMETRY, value: "1"}] # stops ONNX Runtime from reporting to Microsoft
          resources:
            limits: {memory: 2Gi} # for a GPU, add nvidia.com/gpu: 1
