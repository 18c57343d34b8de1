apiVersion: limpet.dev/v1alpha1
kind: WorkerPool
metadata: {name: trainer}
spec:
  replicas: 1
  handler:
    command: [python3, train.py]
  template:
    spec:
      containers:
        - name: main
          image: example.com/fine-tune:1 # build this from the example's Dockerfile
          workingDir: /app
          resources:
            limits: {memory: 4Gi} # for a GPU, add nvidia.com/gpu: 1
          # DataLoader workers pass batches through shared memory, and a container has only 64 MiB by default.
          volumeMounts: [{name: shared-memory, mountPath: /dev/shm}]
      volumes: [{name: shared-memory, emptyDir: {medium: Memory}}]
