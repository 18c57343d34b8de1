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
          image: example.com/fine-tune:1 # build it from the Dockerfile here
          workingDir: /app
          resources:
            limits: {memory: 4Gi} # on a GPU, add nvidia.com/gpu: 1
          # A DataLoader's workers pass batches through shared memory, of which a container has only 64 MiB.
          volumeMounts: [{name: shared-memory, mountPath: /dev/shm}]
      volumes: [{name: shared-memory, emptyDir: {medium: Memory}}]
