apiVersion: limpet.dev/v1alpha1
kind: WorkerPool
metadata: {name: video}
spec:
  replicas: 2
  slots: 2 # encode two segments in parallel
  maxRuns: 1 # keep only one video at a time on a worker's disk
  template:
    spec:
      containers:
        - name: main
          image: example.com/ffmpeg:7 # any image with ffmpeg and sh
