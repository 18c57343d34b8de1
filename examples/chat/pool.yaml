apiVersion: limpet.dev/v1alpha1
kind: WorkerPool
metadata: {name: llm}
spec:
  replicas: 1
  handler:
    # The server loads the model that a request names, and a timeout of -1 keeps it loaded.
    command: [transformers, serve, --host, 127.0.0.1, --port, "18001", --model-timeout, "-1"]
    http: {port: 18001} # `ready: /health` works too, but this server logs every check
  template:
    spec:
      containers:
        - name: main
          image: example.com/chat:1 # build it from the Dockerfile here
          env: [{name: HF_HUB_DISABLE_UPDATE_CHECK, value: "1"}] # or each start may ask PyPI for news
          resources:
            limits: {memory: 4Gi} # on a GPU, add nvidia.com/gpu: 1
