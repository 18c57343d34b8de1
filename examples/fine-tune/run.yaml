apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: tickets}
spec:
  sticky: hard # each epoch's weights are saved on the worker's local disk
  timeout: 1h
  pool: trainer
  params:
    model: sentence-transformers/all-MiniLM-L6-v2 # a name on the Hugging Face Hub, or a directory's absolute path
    data: tickets.csv # a path relative to the handler, or an absolute path
    epochs: 6
    learningRate: 0.0001
    target: "" # the absolute path of a directory on the worker in which to save the fine-tuned model
  steps:
    - name: train
      task: train
      input:
        model: ${params.model}
        data: ${params.data}
        epochs: ${params.epochs}
        learning_rate: ${params.learningRate}
    - name: evaluate
      dependsOn: [train]
      task: evaluate
      input: {data: "${params.data}"}
    - name: deliver
      dependsOn: [evaluate]
      when: ${params.target != ''}
      command: [cp, -R, tuned/., "${params.target}"]
