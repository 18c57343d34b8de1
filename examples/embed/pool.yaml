apiVersion: limpet.dev/v1alpha1
kind: WorkerPool
metadata: {name: embedder}
spec:
  replicas: 1
  handler:
    command: [python3, embed.py]
  template:
    spec:
      containers:
        - name: main
          image: example.com/embed:1 # build this from the example's Dockerfile
          workingDir: /app
          resources:
            limits: {memory: 2Gi} # for a GPU, add nvidia.com/gpu: 1
