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
          image: example.com/ocr:1 # build it from the Dockerfile here
          workingDir: /app
          env: [{name: ORT_DISABLE_TELEMETRY, value: "1"}] # or ONNX Runtime reports its use to Microsoft
          resources:
            limits: {memory: 2Gi} # on a GPU, add nvidia.com/gpu: 1
