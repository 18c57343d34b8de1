apiVersion: limpet.dev/v1alpha1
kind: WorkerPool
metadata: {name: llm}
spec:
  replicas: 1
  handler:
    # The server loads the model that a request names, and a timeout of -1 keeps it loaded.
    command: [transformers, serve, --host, 127.0.0.1, --port, "18001", --model-timeout, "-1"]
    http: {port: 18001} # `ready: /health` also works, but this server logs every health check
  template:
    spec:
      containers:
        - name: main
          image: example.com/chat:1 # build this from the example's Dockerfile
          env: [{name: HF_HUB_DISABLE_UPDATE_CHECK, value: "1"}] # stops an update check against PyPI at startup
          resources:
            limits: {memory: 4Gi} # for a GPU, add nvidia.com/gpu: 1
