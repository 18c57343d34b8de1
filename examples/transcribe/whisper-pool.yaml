apiVersion: limpet.dev/v1alpha1
kind: WorkerPool
metadata: {name: whisper}
spec:
  replicas: 1
  handler:
    command: [python3, transcribe.py]
  template:
    spec:
      containers:
        - name: main
          image: example.com/transcribe:1 # build this from the example's Dockerfile
          workingDir: /app
          resources:
            limits: {memory: 4Gi} # for a GPU, add nvidia.com/gpu: 1
