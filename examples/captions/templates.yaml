apiVersion: limpet.dev/v1alpha1
kind: WorkflowTemplate
metadata: {name: caption}
spec:
  sticky: soft
  pool: captioner
  timeout: 15m
  priority: 10
  ttlAfterFinished: 1h
  params: {folder: /photos, tenant: demo, batch: "1", reviewBelow: 0.95}
  paramsSchema:
    type: object
    properties:
      folder: {type: string, pattern: ^/}
      reviewBelow: {type: number, minimum: 0, maximum: 1}
  idempotencyKey: ${params.folder} # each directory is captioned at most once a day
  concurrency: {key: "captions-of-${params.tenant}", limit: 2, onLimit: queue}
  steps:
    - name: list
      task: list_images
      input: {folder: "${params.folder}"}
    - name: caption
      dependsOn: [list]
      forEach: ${steps.list.output}
      parallelism: 4
      task: caption
      input: {path: "${item}"}
      rateLimit: {key: caption-api, limit: 4, per: 500ms} # shared by all runs in the namespace
      concurrency: {key: caption-model, limit: 2}
    - name: refine
      dependsOn: [caption]
      task: refine
      repeat: {until: "${output.score > 0.9}", limit: 10, delay: 50ms}
    - name: request
      dependsOn: [refine]
      task: request_labels
      input: {batch: "${params.batch}"}
    - name: labels # the event counts even if it arrives before this step starts waiting
      dependsOn: [request]
      waitFor: {event: labels.ready, match: "${event.batch == params.batch}", timeout: 1m}
    - name: review
      dependsOn: [labels]
      when: ${steps.refine.output.score < params.reviewBelow}
      approval: {message: "Publish ${size(steps.caption.output)} captions?", timeout: 10m}
    - name: settle
      dependsOn: [review]
      sleep: 500ms
    - name: publish
      dependsOn: [settle]
      workflow:
        template: publish
        params: {from: "${params.folder}", captions: "${steps.caption.output}"}
      continueOnError: true
  finally:
    - name: clean
      script: rm -rf scratch && echo "cleaned up after a run that $OUTCOME"
      env: {OUTCOME: "${workflow.phase}"}
      timeout: 1m
---
apiVersion: limpet.dev/v1alpha1
kind: WorkflowTemplate
metadata: {name: publish}
spec:
  steps:
    - name: upload
      script: echo "published $COUNT captions from $FROM"
      env: {COUNT: "${size(params.captions)}", FROM: "${params.from}"}
