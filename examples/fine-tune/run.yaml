apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: tickets}
spec:
  sticky: soft # if the worker's node is lost, the run moves to another
  persistWorkspace: true # and takes its files along
  timeout: 1h
  pool: trainer
  params:
    model: sentence-transformers/all-MiniLM-L6-v2 # a name on the Hugging Face Hub, or a directory's absolute path
    data: tickets.csv # a path relative to the handler. For your own file, use --file data=PATH
    epochs: 6
    learningRate: 0.0001
  steps:
    - name: train
      task: train
      input:
        model: ${params.model}
        data: ${params.data}
        epochs: ${params.epochs}
        learning_rate: ${params.learningRate}
      artifacts: {model: tuned}
    - name: evaluate
      dependsOn: [train]
      task: evaluate
      input: {data: "${params.data}"}
