apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: invoice}
spec:
  sticky: soft
  stickyKey: pp-ocr-v4
  pool: ocr
  params:
    find: Total
    pages:
      - [Invoice 2041, Harbour Supplies]
      - [Rope 40 metres, Anchor chain]
      - [Total 318 EUR]
  steps:
    - name: scan
      task: scan
      input: {pages: "${params.pages}"}
      replay: true # recreates the images if the run moves to another worker
    - name: read
      dependsOn: [scan]
      forEach: ${steps.scan.output}
      task: read
      input: {file: "${item}"}
      retry: {limit: 2}
    - name: find
      dependsOn: [read]
      script: cp "$LIMPET_INPUT" "$LIMPET_OUTPUT"
      input: ${steps.read.output.filter(page, page.lines.exists(line, line.contains(params.find))).map(page, page.file)}
