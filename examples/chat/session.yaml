apiVersion: limpet.dev/v1alpha1
kind: WorkflowTemplate
metadata: {name: chat-turn}
spec:
  steps:
    - name: complete # its output is the list of the server's events
      http: {path: /v1/chat/completions, stream: true}
      input: {model: "${params.model}", messages: "${params.messages}", stream: true, temperature: 0, max_tokens: 100}
      retry: {limit: 2} # retries 408, 429 and 5xx responses
    - name: answer # joins the streamed text, and prints it
      dependsOn: [complete]
      env:
        ANSWER: >-
          ${steps.complete.output
            .filter(event, size(event.choices) > 0 && has(event.choices[0].delta.content))
            .map(event, event.choices[0].delta.content)
            .join('')}
      script: printf %s "$ANSWER" | tee "$LIMPET_OUTPUT"
      outputFormat: text # even if the answer looks like JSON
    - name: history
      dependsOn: [answer]
      script: cp "$LIMPET_INPUT" "$LIMPET_OUTPUT"
      input: "${params.messages + [{'role': 'assistant', 'content': steps.answer.output}]}"
    - name: listen # uses no slot while it waits
      dependsOn: [history]
      waitFor: {event: chat.said, match: "${event.session == workflow.name}", timeout: 10m}
---
apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: ada}
spec:
  sticky: soft # every turn goes to the same server, while that server is available
  stickyKey: ${params.model}
  pool: llm
  params:
    model: HuggingFaceTB/SmolLM2-135M-Instruct # a name on the Hugging Face Hub, or a directory's absolute path
    question: What is the capital of France?
  steps:
    - name: talk
      workflow:
        template: chat-turn
        params:
          model: ${params.model}
          messages: >-
            ${round == 0
              ? [{'role': 'user', 'content': params.question}]
              : output.history + [{'role': 'user', 'content': output.listen.text}]}
      repeat: {until: "${output.listen.text == 'bye'}", limit: 100}
