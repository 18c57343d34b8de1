apiVersion: limpet.dev/v1alpha1
kind: WorkflowTemplate
metadata: {name: ask}
spec:
  pool: chat
  stickyKey: ${params.session} # prefer the server that has already served this session
  concurrency: {key: "${params.session}", limit: 1} # run the turns of a session in order
  steps:
    - name: complete
      http: {path: /v1/completions}
      input: {model: demo, prompt: "${params.prompt}"}
      retry: {limit: 3} # retries 408, 429 and 5xx responses
---
apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: question}
spec:
  template: ask
  params: {session: ada, prompt: "Where do limpets live?"}
---
apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: follow-up}
spec:
  template: ask
  params: {session: ada, prompt: "Where do limpets live? On rocks. What do they eat?"}
