apiVersion: limpet.dev/v1alpha1
kind: WorkerPool
metadata: {name: audio}
spec:
  replicas: 1
  handler:
    command: [python3, subtitles.py]
  template:
    spec:
      containers:
        - name: main
          image: example.com/transcribe:1 # any image with Python, ffmpeg, espeak-ng and subtitles.py
          workingDir: /app
          resources:
            limits: {memory: 1Gi}
