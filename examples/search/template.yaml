apiVersion: limpet.dev/v1alpha1
kind: WorkflowTemplate
metadata: {name: search}
spec:
  sticky: hard # run every step on one worker
  stickyKey: ${params.model} # prefer a worker that has this model loaded
  concurrency: {key: search, limit: 1} # one run at a time, so that their durations are comparable
  timeout: 10m
  pool: search
  params:
    model: Xenova/all-MiniLM-L6-v2 # a name on the Hugging Face Hub, or a directory's absolute path
    file: "" # the absolute path of a text file on the worker, to search instead of the lines below
    query: Which animal sticks to stone?
  steps:
    - name: fetch # simulates a download
      env: {FILE: "${params.file}"}
      script: |
        if [ -n "$FILE" ]; then exec cp "$FILE" lines.txt; fi
        cat > lines.txt <<END
        A limpet clings to its rock.
        The ferry leaves at nine.
        A storm is due tonight.
        The harbour cafe serves soup.
        Mooring costs ten euros a day.
        The lighthouse was built in 1874.
        A doctor visits on Fridays.
        Gulls nest on the roof.
        END
      replay: true
    - name: index
      dependsOn: [fetch]
      task: index
      input: {model: "${params.model}", file: lines.txt}
      replay: true # rebuilds the index if the handler restarts
    - name: search
      dependsOn: [index]
      task: search
      input: {model: "${params.model}", query: "${params.query}"}
