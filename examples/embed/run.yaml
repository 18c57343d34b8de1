apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: duplicates}
spec:
  pool: embedder
  stickyKey: ${params.model} # prefer the workers that have this model loaded
  fairnessKey: ${params.team} # take turns with the runs of other teams
  params:
    model: sentence-transformers/all-MiniLM-L6-v2 # a name on the Hugging Face Hub, or a directory's absolute path
    text: questions.txt # a path relative to the handler. For your own file, use --file text=PATH
    team: support
  steps:
    - name: read
      task: read
      input: {file: "${params.text}"}
    - name: embed # one item for each line, which the handler takes 64 at a time
      dependsOn: [read]
      forEach: ${steps.read.output}
      task: embed
      input: {model: "${params.model}", text: "${item}"}
    - name: closest
      dependsOn: [embed]
      task: closest
      input: {lines: "${steps.read.output}", vectors: "${steps.embed.output}", count: 3}
