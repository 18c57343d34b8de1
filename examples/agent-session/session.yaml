apiVersion: limpet.dev/v1alpha1
kind: WorkflowTemplate
metadata: {name: turn}
spec:
  steps:
    - name: listen
      waitFor: {event: agent.asked, match: "${event.session == workflow.name}", timeout: 10m}
    - name: reply
      dependsOn: [listen]
      task: answer
      input: {question: "${steps.listen.output.text}"}
---
apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: chat}
spec:
  sticky: soft
  stickyTTL: 15m
  pool: agents
  params: {ports: [Dover, Brest, Cuxhaven], crashAfter: 2}
  steps:
    - name: research
      task: research
      input: {ports: "${params.ports}", crash_after: "${params.crashAfter}"}
    - name: brief
      dependsOn: [research]
      task: brief
      input: {facts: "${steps.research.output}"}
      replay: true # rebuilds ctx.state if it is lost, without repeating the research
    - name: talk
      dependsOn: [brief]
      workflow: {template: turn} # a child workflow shares the session's worker and memory
      repeat: {until: "${output.reply.done}", limit: 100}
