# Generated from the types in crds/src by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: workflows.limpet.dev
spec:
  group: limpet.dev
  names:
    categories:
    - limpet
    kind: Workflow
    plural: workflows
    shortNames:
    - lwf
    singular: workflow
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.sticky
      name: Sticky
      type: string
    - jsonPath: .status.worker
      name: Worker
      type: string
    - jsonPath: .status.node
      name: Node
      type: string
    - jsonPath: .status.progress
      name: Progress
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.reason
      name: Reason
      priority: 1
      type: string
    - jsonPath: .status.message
      name: Message
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A Workflow is one run of a graph of steps. A sticky run sends all its steps to
          one warm worker.
        properties:
          spec:
            description: >-
              The steps of one run and their placement constraints. The spec is immutable,
              except for cancel, paused, approvals and signals.
            properties:
              affinity:
                additionalProperties:
                  type: string
                description: >-
                  Labels that the worker must have. To list the workers' labels, run `kubectl get
                  workers --show-labels`.
                type: object
              approvals:
                additionalProperties:
                  description: The decision for an approval step, which also becomes the step's output.
                  properties:
                    approved:
                      description: Whether the step is approved. If false, the step fails with the reason Rejected.
                      type: boolean
                    comment:
                      description: A human-readable explanation of the decision. At most 1000 characters.
                      maxLength: 1000
                      type: string
                  required:
                  - approved
                  type: object
                description: >-
                  The decisions for approval steps, keyed by the step's NAME, or by NAME.INDEX
                  for an item or round. Entries can be added, but not changed or removed. At most
                  1000 entries.
                maxProperties: 1000
                type: object
              cancel:
                description: Set to true to cancel the run. Cancellation cannot be undone.
                type: boolean
              concurrency:
                description: Limits how many runs with the same key are in progress at once in the namespace.
                properties:
                  key:
                    description: >-
                      The concurrency key. Runs with the same key share the limit. May contain ${…}
                      expressions.
                    type: string
                  limit:
                    description: The maximum number of concurrent runs with this key, from 1 to 1,000,000.
                    format: int32
                    maximum: 1000000.0
                    minimum: 1.0
                    type: integer
                  onLimit:
                    description: "What a new run does when the limit is reached: it waits (queue), is cancelled (skip) or cancels the oldest run (replace). Defaults to queue."
                    enum:
                    - queue
                    - skip
                    - replace
                    type: string
                required:
                - key
                - limit
                type: object
              fairnessKey:
                description: >-
                  Whose run this is, such as ${params.team}. Waiting steps of equal priority take
                  turns by the worker time that their keys have used. Runs with no key share one.
                  At most 253 bytes.
                type: string
              fairnessWeight:
                description: >-
                  The run's share of worker time when keys take turns, from 0.001 to 1000. With a
                  weight of 2, its steps count as half as long. Defaults to 1.
                format: double
                maximum: 1000.0
                minimum: 0.001
                type: number
              finally:
                description: >-
                  Steps that run in order after all other steps have finished, whatever the
                  outcome, which they read as ${workflow.phase}. Each has its own timeout, 5m by
                  default. At most 100 steps.
                items:
                  description: >-
                    One step of a run. Exactly one of command, script, task, http, sleep, waitFor,
                    approval and workflow must be set.
                  properties:
                    affinity:
                      additionalProperties:
                        type: string
                      description: Labels that this step's worker must have, in addition to the run's affinity.
                      type: object
                    approval:
                      description: Waits for a decision in the Workflow's spec.approvals.
                      properties:
                        message:
                          description: >-
                            The message shown in the status while the step waits for approval. May contain
                            ${…} expressions.
                          type: string
                        timeout:
                          description: The maximum time to wait for a decision, after which the step fails.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                      type: object
                    artifacts:
                      additionalProperties:
                        type: string
                      description: >-
                        Files to store when the step succeeds, by name, which expressions read as
                        ${steps.STEP.artifacts.NAME}. Each is relative to the workspace, and may contain ${…}
                        expressions. A path gives one file or directory, which must exist. A pattern with
                        *, ? or [ gives a sorted list. At most 100 entries.
                      maxProperties: 100
                      type: object
                    command:
                      description: >-
                        A program and its arguments, run in the workspace without a shell. An element
                        may be a single ${…} expression, or have the form --flag=${…}.
                      items:
                        type: string
                      type: array
                    concurrency:
                      description: Limits how many steps with the same key run at once in the namespace.
                      properties:
                        key:
                          description: >-
                            The concurrency key. Steps with the same key share the limit. May contain ${…}
                            expressions.
                          type: string
                        limit:
                          description: The maximum number of concurrent steps with this key, from 1 to 1,000,000.
                          format: int32
                          maximum: 1000000.0
                          minimum: 1.0
                          type: integer
                      required:
                      - key
                      - limit
                      type: object
                    continueOnError:
                      description: >-
                        If true, the run continues when this step fails, and the output of the step or
                        of the failed item is null. Defaults to false.
                      type: boolean
                    dependsOn:
                      description: The names of the steps that must be done before this step starts.
                      items:
                        type: string
                      type: array
                    env:
                      additionalProperties:
                        type: string
                      description: >-
                        Environment variables for a command or script. The values may contain ${…}
                        expressions.
                      type: object
                    forEach:
                      description: >-
                        A list, or a ${…} expression that evaluates to one, of at most 100,000 items.
                        The step runs once for each ${item}, and its output is the list of the items'
                        outputs, in order.
                      x-kubernetes-preserve-unknown-fields: true
                    http:
                      description: >-
                        An HTTP request to the worker's own model server. The step's input is the JSON
                        request body, and the response is the step's output.
                      properties:
                        method:
                          description: "The HTTP method: GET, POST, PUT, PATCH or DELETE. Defaults to POST for a step with an input, and to GET otherwise."
                          type: string
                        path:
                          description: >-
                            The request's path and query, such as /v1/completions. Expressions in the path
                            are not expanded.
                          type: string
                        stream:
                          description: >-
                            If true, the response is read as server-sent events or JSON lines. Each value
                            is streamed as it arrives, and the step's output is the list of all values.
                            Defaults to false.
                          type: boolean
                      required:
                      - path
                      type: object
                    input:
                      description: >-
                        The step's input, which is any JSON value. Its strings may contain ${…}
                        expressions. A task receives the input as keyword arguments, and a command or script
                        reads it from the file $LIMPET_INPUT.
                      x-kubernetes-preserve-unknown-fields: true
                    memoize:
                      description: >-
                        Reuses an earlier result of an equal step in the namespace, instead of running
                        this one.
                      properties:
                        key:
                          description: >-
                            Steps with the same name and the same key are equal. May contain ${…}
                            expressions. Without a key, steps are equal if they run the same thing with the same input
                            and files, on the same revision of a pool. A sticky step needs a key.
                          type: string
                        maxAge:
                          description: >-
                            How long a result is kept, and the age of the oldest result that this step
                            accepts. Defaults to 24h.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                      type: object
                    name:
                      description: >-
                        The name of the step, which must be unique in the run. At most 63 letters,
                        digits, '_' and '-'. Expressions read the step's output as ${steps.NAME.output}.
                      maxLength: 63
                      pattern: ^[A-Za-z0-9_][A-Za-z0-9_-]*$
                      type: string
                    outputFormat:
                      description: >-
                        How to parse what a command or script writes to $LIMPET_OUTPUT. Defaults to
                        json if the content is valid JSON, and to text otherwise.
                      enum:
                      - json
                      - text
                      type: string
                    parallelism:
                      description: >-
                        The maximum number of forEach items in progress at once, from 1 to 10,000.
                        Defaults to 256.
                      format: int32
                      maximum: 10000.0
                      minimum: 1.0
                      type: integer
                    pool:
                      description: The name of the WorkerPool that this step runs in.
                      type: string
                    rateLimit:
                      description: Limits how often steps with the same key start in the namespace.
                      properties:
                        key:
                          description: >-
                            The rate limit key. Steps with the same key share the limit. May contain ${…}
                            expressions.
                          type: string
                        limit:
                          description: The maximum number of starts in each window, from 1 to 1,000,000.
                          format: int32
                          maximum: 1000000.0
                          minimum: 1.0
                          type: integer
                        per:
                          description: The length of the sliding window in which starts are counted.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                      required:
                      - key
                      - limit
                      - per
                      type: object
                    repeat:
                      description: >-
                        Runs the step in rounds until a condition is true. The step's output is the
                        output of the last round.
                      properties:
                        delay:
                          description: The delay between rounds.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                        limit:
                          description: >-
                            The maximum number of rounds, from 1 to 10,000. The step fails if the condition
                            is still false after the last one.
                          format: int32
                          maximum: 10000.0
                          minimum: 1.0
                          type: integer
                        until:
                          description: The ${…} condition that ends the loop. It is checked after each round.
                          type: string
                      required:
                      - limit
                      - until
                      type: object
                    replay:
                      description: >-
                        Marks a step that builds local state. The step runs again when that state is
                        lost, and keeps its original output. Defaults to false.
                      type: boolean
                    resources:
                      description: >-
                        The compute resources that this step requires. If the run also sets an amount,
                        the larger one applies.
                      properties:
                        cpu:
                          description: The CPU required, in cores, such as 2 or 500m.
                          x-kubernetes-preserve-unknown-fields: true
                        gpu:
                          description: >-
                            The GPUs required. A worker does not satisfy a requirement on a GPU property
                            that is unknown for it.
                          properties:
                            computeCapability:
                              description: The minimum CUDA compute capability, such as "8.0".
                              x-kubernetes-preserve-unknown-fields: true
                            count:
                              description: >-
                                The number of devices, from 0 to 1024, which no other run uses at the same
                                time. With 0, the step reserves only the requested memory on one device, and shares
                                the rest of it. Defaults to 1.
                              format: int32
                              maximum: 1024.0
                              minimum: 0.0
                              type: integer
                            memory:
                              description: The minimum memory of each device, such as 40Gi.
                              x-kubernetes-preserve-unknown-fields: true
                            models:
                              description: "The acceptable GPU models. A model matches by whole words, ignoring case: a100 matches NVIDIA-A100-SXM4-40GB, but A10 does not."
                              items:
                                type: string
                              type: array
                            shared:
                              description: Whether a time-sliced or MPS share of a device is acceptable. Defaults to true.
                              type: boolean
                            vendor:
                              description: "The GPU vendor: nvidia, amd or intel."
                              type: string
                          type: object
                        memory:
                          description: The main memory required, such as 8Gi.
                          x-kubernetes-preserve-unknown-fields: true
                      type: object
                    retry:
                      description: >-
                        The retry policy for attempts that fail or time out. Losing the worker does not
                        use up a retry.
                      properties:
                        backoff:
                          description: >-
                            The delay before the first retry. The delay doubles for each further retry, up
                            to 5m. Defaults to 1s.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                        limit:
                          description: The maximum number of retries after the first attempt, from 0 to 1000.
                          format: int32
                          maximum: 1000.0
                          minimum: 0.0
                          type: integer
                      required:
                      - limit
                      type: object
                    script:
                      description: "A script, run in the workspace by sh or by the interpreter in its #! line. Expressions in the script are not expanded, so pass values through env."
                      type: string
                    sleep:
                      description: How long the step sleeps. A sleeping step uses no slot and no process.
                      maxLength: 32
                      pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                      type: string
                    sticky:
                      description: >-
                        Set to none to let this step run on any worker. The step then inherits no pool,
                        affinity or resources from the run.
                      enum:
                      - none
                      - soft
                      - hard
                      - None
                      - Soft
                      - Hard
                      - ""
                      type: string
                    task:
                      description: The name of a task that the pool's handler serves.
                      type: string
                    timeout:
                      description: The time limit of each attempt, measured from the start of the attempt.
                      maxLength: 32
                      pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                      type: string
                    waitFor:
                      description: Waits for an event or a signal, whose data becomes the step's output.
                      properties:
                        event:
                          description: The name of the event to wait for, in the run's namespace.
                          type: string
                        match:
                          description: >-
                            A ${…} condition that the event must satisfy. It reads the event's data as
                            event.
                          type: string
                        signal:
                          description: The name of the entry in the Workflow's spec.signals to wait for.
                          type: string
                        timeout:
                          description: The maximum time to wait for the event or signal, after which the step fails.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                      type: object
                    when:
                      description: >-
                        A ${…} condition. If it is false, the step is Skipped, which counts as done. A
                        condition that reads item skips individual items.
                      x-kubernetes-preserve-unknown-fields: true
                    workflow:
                      description: >-
                        Runs a WorkflowTemplate as a child workflow. The step's output contains the
                        outputs of the child's steps, keyed by name.
                      properties:
                        params:
                          description: >-
                            Params that override the template's params. Their strings may contain ${…}
                            expressions.
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        template:
                          description: >-
                            The name of the WorkflowTemplate to run. The template is read when the parent
                            run starts.
                          type: string
                      required:
                      - template
                      type: object
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - message: >-
                      a step needs exactly one of command, script, task, http, sleep, waitFor,
                      approval and workflow
                    rule: "[has(self.command), has(self.script), has(self.task), has(self.http), has(self.sleep), has(self.waitFor), has(self.approval), has(self.workflow)].exists_one(given, given)"
                maxItems: 100
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              idempotencyKey:
                description: >-
                  Deduplicates runs. A second run in the namespace with the same key within 24
                  hours runs no steps, and its status names the first run. At most 253 bytes.
                type: string
              ignoreMemos:
                description: >-
                  If true, steps with memoize run even if there is a result to reuse. Their own
                  results are still stored.
                type: boolean
              onStateLoss:
                description: "What to do when the run's memory or workspace is lost: continue (after rerunning the steps marked replay), restart or fail. Defaults to continue, except that a hard run fails if no replay step rebuilds the lost state."
                enum:
                - continue
                - restart
                - fail
                type: string
              params:
                description: >-
                  The parameters of the run. Each is any JSON value, which expressions read as
                  ${params.NAME}.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              paramsSchema:
                description: A JSON Schema that the params must satisfy.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              paused:
                description: >-
                  While true, no new step starts. Running steps finish, and the run's timeout
                  keeps counting.
                type: boolean
              persistWorkspace:
                description: >-
                  If true, the workspace of a sticky run is saved to the artifact store when each
                  step succeeds and with each checkpoint. It is restored after a move, a lost pod
                  or a retry, and then does not count as lost. Defaults to false.
                type: boolean
              pool:
                description: The name of the WorkerPool to run in. Defaults to any pool in the namespace.
                maxLength: 253
                type: string
              priority:
                description: >-
                  The scheduling priority. Runs with a higher priority are placed first. Defaults
                  to 0.
                format: int32
                type: integer
              resources:
                description: >-
                  The compute resources that each step requires. A hard run reserves them from
                  when it is bound to a worker until it finishes.
                properties:
                  cpu:
                    description: The CPU required, in cores, such as 2 or 500m.
                    x-kubernetes-preserve-unknown-fields: true
                  gpu:
                    description: >-
                      The GPUs required. A worker does not satisfy a requirement on a GPU property
                      that is unknown for it.
                    properties:
                      computeCapability:
                        description: The minimum CUDA compute capability, such as "8.0".
                        x-kubernetes-preserve-unknown-fields: true
                      count:
                        description: >-
                          The number of devices, from 0 to 1024, which no other run uses at the same
                          time. With 0, the step reserves only the requested memory on one device, and shares
                          the rest of it. Defaults to 1.
                        format: int32
                        maximum: 1024.0
                        minimum: 0.0
                        type: integer
                      memory:
                        description: The minimum memory of each device, such as 40Gi.
                        x-kubernetes-preserve-unknown-fields: true
                      models:
                        description: "The acceptable GPU models. A model matches by whole words, ignoring case: a100 matches NVIDIA-A100-SXM4-40GB, but A10 does not."
                        items:
                          type: string
                        type: array
                      shared:
                        description: Whether a time-sliced or MPS share of a device is acceptable. Defaults to true.
                        type: boolean
                      vendor:
                        description: "The GPU vendor: nvidia, amd or intel."
                        type: string
                    type: object
                  memory:
                    description: The main memory required, such as 8Gi.
                    x-kubernetes-preserve-unknown-fields: true
                type: object
              resumeFrom:
                description: >-
                  The name of a finished Workflow to resume from. This run reuses the steps that
                  succeeded there, matched by name.
                maxLength: 253
                type: string
              signals:
                additionalProperties:
                  description: A message sent to one run.
                  properties:
                    data:
                      description: >-
                        The signal's payload, which is any JSON value. It becomes the output of the
                        waiting step.
                      x-kubernetes-preserve-unknown-fields: true
                  type: object
                description: >-
                  The signals for waitFor steps, keyed by the signal's NAME, or by NAME.INDEX for
                  an item or round. Entries can be added, but not changed or removed. At most 1000
                  entries.
                maxProperties: 1000
                type: object
              startAt:
                description: The earliest time at which the run starts.
                format: date-time
                type: string
              steps:
                description: >-
                  The steps of the run, from 1 to 1000. Each step starts as soon as its
                  dependencies are done.
                items:
                  description: >-
                    One step of a run. Exactly one of command, script, task, http, sleep, waitFor,
                    approval and workflow must be set.
                  properties:
                    affinity:
                      additionalProperties:
                        type: string
                      description: Labels that this step's worker must have, in addition to the run's affinity.
                      type: object
                    approval:
                      description: Waits for a decision in the Workflow's spec.approvals.
                      properties:
                        message:
                          description: >-
                            The message shown in the status while the step waits for approval. May contain
                            ${…} expressions.
                          type: string
                        timeout:
                          description: The maximum time to wait for a decision, after which the step fails.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                      type: object
                    artifacts:
                      additionalProperties:
                        type: string
                      description: >-
                        Files to store when the step succeeds, by name, which expressions read as
                        ${steps.STEP.artifacts.NAME}. Each is relative to the workspace, and may contain ${…}
                        expressions. A path gives one file or directory, which must exist. A pattern with
                        *, ? or [ gives a sorted list. At most 100 entries.
                      maxProperties: 100
                      type: object
                    command:
                      description: >-
                        A program and its arguments, run in the workspace without a shell. An element
                        may be a single ${…} expression, or have the form --flag=${…}.
                      items:
                        type: string
                      type: array
                    concurrency:
                      description: Limits how many steps with the same key run at once in the namespace.
                      properties:
                        key:
                          description: >-
                            The concurrency key. Steps with the same key share the limit. May contain ${…}
                            expressions.
                          type: string
                        limit:
                          description: The maximum number of concurrent steps with this key, from 1 to 1,000,000.
                          format: int32
                          maximum: 1000000.0
                          minimum: 1.0
                          type: integer
                      required:
                      - key
                      - limit
                      type: object
                    continueOnError:
                      description: >-
                        If true, the run continues when this step fails, and the output of the step or
                        of the failed item is null. Defaults to false.
                      type: boolean
                    dependsOn:
                      description: The names of the steps that must be done before this step starts.
                      items:
                        type: string
                      type: array
                    env:
                      additionalProperties:
                        type: string
                      description: >-
                        Environment variables for a command or script. The values may contain ${…}
                        expressions.
                      type: object
                    forEach:
                      description: >-
                        A list, or a ${…} expression that evaluates to one, of at most 100,000 items.
                        The step runs once for each ${item}, and its output is the list of the items'
                        outputs, in order.
                      x-kubernetes-preserve-unknown-fields: true
                    http:
                      description: >-
                        An HTTP request to the worker's own model server. The step's input is the JSON
                        request body, and the response is the step's output.
                      properties:
                        method:
                          description: "The HTTP method: GET, POST, PUT, PATCH or DELETE. Defaults to POST for a step with an input, and to GET otherwise."
                          type: string
                        path:
                          description: >-
                            The request's path and query, such as /v1/completions. Expressions in the path
                            are not expanded.
                          type: string
                        stream:
                          description: >-
                            If true, the response is read as server-sent events or JSON lines. Each value
                            is streamed as it arrives, and the step's output is the list of all values.
                            Defaults to false.
                          type: boolean
                      required:
                      - path
                      type: object
                    input:
                      description: >-
                        The step's input, which is any JSON value. Its strings may contain ${…}
                        expressions. A task receives the input as keyword arguments, and a command or script
                        reads it from the file $LIMPET_INPUT.
                      x-kubernetes-preserve-unknown-fields: true
                    memoize:
                      description: >-
                        Reuses an earlier result of an equal step in the namespace, instead of running
                        this one.
                      properties:
                        key:
                          description: >-
                            Steps with the same name and the same key are equal. May contain ${…}
                            expressions. Without a key, steps are equal if they run the same thing with the same input
                            and files, on the same revision of a pool. A sticky step needs a key.
                          type: string
                        maxAge:
                          description: >-
                            How long a result is kept, and the age of the oldest result that this step
                            accepts. Defaults to 24h.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                      type: object
                    name:
                      description: >-
                        The name of the step, which must be unique in the run. At most 63 letters,
                        digits, '_' and '-'. Expressions read the step's output as ${steps.NAME.output}.
                      maxLength: 63
                      pattern: ^[A-Za-z0-9_][A-Za-z0-9_-]*$
                      type: string
                    outputFormat:
                      description: >-
                        How to parse what a command or script writes to $LIMPET_OUTPUT. Defaults to
                        json if the content is valid JSON, and to text otherwise.
                      enum:
                      - json
                      - text
                      type: string
                    parallelism:
                      description: >-
                        The maximum number of forEach items in progress at once, from 1 to 10,000.
                        Defaults to 256.
                      format: int32
                      maximum: 10000.0
                      minimum: 1.0
                      type: integer
                    pool:
                      description: The name of the WorkerPool that this step runs in.
                      type: string
                    rateLimit:
                      description: Limits how often steps with the same key start in the namespace.
                      properties:
                        key:
                          description: >-
                            The rate limit key. Steps with the same key share the limit. May contain ${…}
                            expressions.
                          type: string
                        limit:
                          description: The maximum number of starts in each window, from 1 to 1,000,000.
                          format: int32
                          maximum: 1000000.0
                          minimum: 1.0
                          type: integer
                        per:
                          description: The length of the sliding window in which starts are counted.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                      required:
                      - key
                      - limit
                      - per
                      type: object
                    repeat:
                      description: >-
                        Runs the step in rounds until a condition is true. The step's output is the
                        output of the last round.
                      properties:
                        delay:
                          description: The delay between rounds.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                        limit:
                          description: >-
                            The maximum number of rounds, from 1 to 10,000. The step fails if the condition
                            is still false after the last one.
                          format: int32
                          maximum: 10000.0
                          minimum: 1.0
                          type: integer
                        until:
                          description: The ${…} condition that ends the loop. It is checked after each round.
                          type: string
                      required:
                      - limit
                      - until
                      type: object
                    replay:
                      description: >-
                        Marks a step that builds local state. The step runs again when that state is
                        lost, and keeps its original output. Defaults to false.
                      type: boolean
                    resources:
                      description: >-
                        The compute resources that this step requires. If the run also sets an amount,
                        the larger one applies.
                      properties:
                        cpu:
                          description: The CPU required, in cores, such as 2 or 500m.
                          x-kubernetes-preserve-unknown-fields: true
                        gpu:
                          description: >-
                            The GPUs required. A worker does not satisfy a requirement on a GPU property
                            that is unknown for it.
                          properties:
                            computeCapability:
                              description: The minimum CUDA compute capability, such as "8.0".
                              x-kubernetes-preserve-unknown-fields: true
                            count:
                              description: >-
                                The number of devices, from 0 to 1024, which no other run uses at the same
                                time. With 0, the step reserves only the requested memory on one device, and shares
                                the rest of it. Defaults to 1.
                              format: int32
                              maximum: 1024.0
                              minimum: 0.0
                              type: integer
                            memory:
                              description: The minimum memory of each device, such as 40Gi.
                              x-kubernetes-preserve-unknown-fields: true
                            models:
                              description: "The acceptable GPU models. A model matches by whole words, ignoring case: a100 matches NVIDIA-A100-SXM4-40GB, but A10 does not."
                              items:
                                type: string
                              type: array
                            shared:
                              description: Whether a time-sliced or MPS share of a device is acceptable. Defaults to true.
                              type: boolean
                            vendor:
                              description: "The GPU vendor: nvidia, amd or intel."
                              type: string
                          type: object
                        memory:
                          description: The main memory required, such as 8Gi.
                          x-kubernetes-preserve-unknown-fields: true
                      type: object
                    retry:
                      description: >-
                        The retry policy for attempts that fail or time out. Losing the worker does not
                        use up a retry.
                      properties:
                        backoff:
                          description: >-
                            The delay before the first retry. The delay doubles for each further retry, up
                            to 5m. Defaults to 1s.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                        limit:
                          description: The maximum number of retries after the first attempt, from 0 to 1000.
                          format: int32
                          maximum: 1000.0
                          minimum: 0.0
                          type: integer
                      required:
                      - limit
                      type: object
                    script:
                      description: "A script, run in the workspace by sh or by the interpreter in its #! line. Expressions in the script are not expanded, so pass values through env."
                      type: string
                    sleep:
                      description: How long the step sleeps. A sleeping step uses no slot and no process.
                      maxLength: 32
                      pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                      type: string
                    sticky:
                      description: >-
                        Set to none to let this step run on any worker. The step then inherits no pool,
                        affinity or resources from the run.
                      enum:
                      - none
                      - soft
                      - hard
                      - None
                      - Soft
                      - Hard
                      - ""
                      type: string
                    task:
                      description: The name of a task that the pool's handler serves.
                      type: string
                    timeout:
                      description: The time limit of each attempt, measured from the start of the attempt.
                      maxLength: 32
                      pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                      type: string
                    waitFor:
                      description: Waits for an event or a signal, whose data becomes the step's output.
                      properties:
                        event:
                          description: The name of the event to wait for, in the run's namespace.
                          type: string
                        match:
                          description: >-
                            A ${…} condition that the event must satisfy. It reads the event's data as
                            event.
                          type: string
                        signal:
                          description: The name of the entry in the Workflow's spec.signals to wait for.
                          type: string
                        timeout:
                          description: The maximum time to wait for the event or signal, after which the step fails.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                      type: object
                    when:
                      description: >-
                        A ${…} condition. If it is false, the step is Skipped, which counts as done. A
                        condition that reads item skips individual items.
                      x-kubernetes-preserve-unknown-fields: true
                    workflow:
                      description: >-
                        Runs a WorkflowTemplate as a child workflow. The step's output contains the
                        outputs of the child's steps, keyed by name.
                      properties:
                        params:
                          description: >-
                            Params that override the template's params. Their strings may contain ${…}
                            expressions.
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        template:
                          description: >-
                            The name of the WorkflowTemplate to run. The template is read when the parent
                            run starts.
                          type: string
                      required:
                      - template
                      type: object
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - message: >-
                      a step needs exactly one of command, script, task, http, sleep, waitFor,
                      approval and workflow
                    rule: "[has(self.command), has(self.script), has(self.task), has(self.http), has(self.sleep), has(self.waitFor), has(self.approval), has(self.workflow)].exists_one(given, given)"
                maxItems: 1000
                minItems: 1
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              sticky:
                description: >-
                  How the run is bound to a worker. With none, each step runs on any matching
                  worker. With soft, the steps prefer one worker, and move if it is busy or gone. With
                  hard, all steps run on one worker on one node, and wait for it until the
                  timeout. Defaults to none.
                enum:
                - none
                - soft
                - hard
                - None
                - Soft
                - Hard
                - ""
                type: string
              stickyKey:
                description: >-
                  A cache key, such as ${params.model}. The run prefers a worker that is warm for
                  this key. At most 253 bytes.
                type: string
              stickyTTL:
                description: >-
                  How long a soft run stays bound to a worker on which it runs no step. Also how
                  long a sticky key that is not in ctx.cached stays warm. Defaults to 5m.
                maxLength: 32
                pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                type: string
              stickyWait:
                description: >-
                  The maximum time that a soft run waits for its busy or unresponsive worker
                  before it moves, and that any run waits for a warm worker while another worker is
                  idle. Defaults to 5s.
                maxLength: 32
                pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                type: string
              template:
                description: >-
                  The name of the WorkflowTemplate to run. The template is read once, when the
                  run starts. Params set here override the template's params by name, and any other
                  field set here replaces the template's field.
                maxLength: 253
                type: string
              timeout:
                description: >-
                  The time limit of the run, measured from its creation or from startAt. The run
                  fails when the limit is exceeded. Required when sticky is hard.
                maxLength: 32
                pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                type: string
              ttlAfterFinished:
                description: >-
                  How long after the run finishes the Workflow and all its stored data are
                  deleted.
                maxLength: 32
                pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                type: string
            type: object
            x-kubernetes-validations:
            - fieldPath: .steps
              message: a Workflow needs steps or a template
              rule: has(self.template) || has(self.steps)
            - fieldPath: .timeout
              message: a hard run needs a timeout, which bounds its wait for a lost node
              rule: >-
                has(self.template) || !has(self.sticky) || !(self.sticky in ['hard', 'Hard'])
                || has(self.timeout)
            - fieldPath: .cancel
              message: a cancelled run cannot be resumed
              rule: "!has(oldSelf.cancel) || !oldSelf.cancel || (has(self.cancel) && self.cancel)"
            - fieldPath: .affinity
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.affinity) == has(oldSelf.affinity) && (!has(self.affinity) ||
                self.affinity == oldSelf.affinity)
            - fieldPath: .concurrency
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.concurrency) == has(oldSelf.concurrency) && (!has(self.concurrency) ||
                self.concurrency == oldSelf.concurrency)
            - fieldPath: .fairnessKey
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.fairnessKey) == has(oldSelf.fairnessKey) && (!has(self.fairnessKey) ||
                self.fairnessKey == oldSelf.fairnessKey)
            - fieldPath: .fairnessWeight
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.fairnessWeight) == has(oldSelf.fairnessWeight) &&
                (!has(self.fairnessWeight) || self.fairnessWeight == oldSelf.fairnessWeight)
            - fieldPath: .finally
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.finally) == has(oldSelf.finally) && (!has(self.finally) ||
                self.finally == oldSelf.finally)
            - fieldPath: .idempotencyKey
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.idempotencyKey) == has(oldSelf.idempotencyKey) &&
                (!has(self.idempotencyKey) || self.idempotencyKey == oldSelf.idempotencyKey)
            - fieldPath: .ignoreMemos
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.ignoreMemos) == has(oldSelf.ignoreMemos) && (!has(self.ignoreMemos) ||
                self.ignoreMemos == oldSelf.ignoreMemos)
            - fieldPath: .onStateLoss
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.onStateLoss) == has(oldSelf.onStateLoss) && (!has(self.onStateLoss) ||
                self.onStateLoss == oldSelf.onStateLoss)
            - fieldPath: .params
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.params) == has(oldSelf.params) && (!has(self.params) || self.params ==
                oldSelf.params)
            - fieldPath: .paramsSchema
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.paramsSchema) == has(oldSelf.paramsSchema) && (!has(self.paramsSchema)
                || self.paramsSchema == oldSelf.paramsSchema)
            - fieldPath: .persistWorkspace
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.persistWorkspace) == has(oldSelf.persistWorkspace) &&
                (!has(self.persistWorkspace) || self.persistWorkspace == oldSelf.persistWorkspace)
            - fieldPath: .pool
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.pool) == has(oldSelf.pool) && (!has(self.pool) || self.pool ==
                oldSelf.pool)
            - fieldPath: .priority
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.priority) == has(oldSelf.priority) && (!has(self.priority) ||
                self.priority == oldSelf.priority)
            - fieldPath: .resources
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.resources) == has(oldSelf.resources) && (!has(self.resources) ||
                self.resources == oldSelf.resources)
            - fieldPath: .resumeFrom
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.resumeFrom) == has(oldSelf.resumeFrom) && (!has(self.resumeFrom) ||
                self.resumeFrom == oldSelf.resumeFrom)
            - fieldPath: .startAt
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.startAt) == has(oldSelf.startAt) && (!has(self.startAt) ||
                self.startAt == oldSelf.startAt)
            - fieldPath: .steps
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.steps) == has(oldSelf.steps) && (!has(self.steps) || self.steps ==
                oldSelf.steps)
            - fieldPath: .sticky
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.sticky) == has(oldSelf.sticky) && (!has(self.sticky) || self.sticky ==
                oldSelf.sticky)
            - fieldPath: .stickyKey
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.stickyKey) == has(oldSelf.stickyKey) && (!has(self.stickyKey) ||
                self.stickyKey == oldSelf.stickyKey)
            - fieldPath: .stickyTTL
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.stickyTTL) == has(oldSelf.stickyTTL) && (!has(self.stickyTTL) ||
                self.stickyTTL == oldSelf.stickyTTL)
            - fieldPath: .stickyWait
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.stickyWait) == has(oldSelf.stickyWait) && (!has(self.stickyWait) ||
                self.stickyWait == oldSelf.stickyWait)
            - fieldPath: .template
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.template) == has(oldSelf.template) && (!has(self.template) ||
                self.template == oldSelf.template)
            - fieldPath: .timeout
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.timeout) == has(oldSelf.timeout) && (!has(self.timeout) ||
                self.timeout == oldSelf.timeout)
            - fieldPath: .ttlAfterFinished
              message: only cancel, paused, approvals, signals can be changed
              rule: >-
                has(self.ttlAfterFinished) == has(oldSelf.ttlAfterFinished) &&
                (!has(self.ttlAfterFinished) || self.ttlAfterFinished == oldSelf.ttlAfterFinished)
            - fieldPath: .approvals
              message: entries can be added, but not changed or removed
              rule: "!has(oldSelf.approvals) || (has(self.approvals) && oldSelf.approvals.all(key, key in self.approvals && self.approvals[key] == oldSelf.approvals[key]))"
            - fieldPath: .signals
              message: entries can be added, but not changed or removed
              rule: "!has(oldSelf.signals) || (has(self.signals) && oldSelf.signals.all(key, key in self.signals && self.signals[key] == oldSelf.signals[key]))"
          status:
            default:
              observedGeneration: -1
            description: The observed state of the run. The operator derives it from the run's history.
            properties:
              conditions:
                description: "The conditions of the run: Finished (true for any outcome), Succeeded, and the kstatus conditions Ready, Reconciling and Stalled."
                items:
                  description: One aspect of an object's state, for `kubectl wait` and other programs.
                  properties:
                    lastTransitionTime:
                      description: The time at which the condition's status last changed.
                      format: date-time
                      type: string
                    message:
                      description: A human-readable explanation of the condition's status.
                      type: string
                    reason:
                      description: A machine-readable, one-word reason for the condition's status.
                      type: string
                    status:
                      description: "The status of the condition: True, False or Unknown."
                      type: string
                    type:
                      description: The type of the condition, such as Ready.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
              expiresAt:
                description: The time at which the Workflow will be deleted because of ttlAfterFinished.
                format: date-time
                type: string
              finishedAt:
                description: The time at which the run finished.
                format: date-time
                type: string
              message:
                description: A human-readable explanation of why the run is waiting or did not succeed.
                type: string
              node:
                description: The node of the worker in status.worker.
                type: string
              observedGeneration:
                description: The generation of the spec that this status reflects.
                format: int64
                type: integer
              phase:
                description: "The phase of the run: Pending until a step starts, then Running or Waiting, and finally Succeeded, Failed or Cancelled."
                enum:
                - Pending
                - Running
                - Waiting
                - Succeeded
                - Failed
                - Skipped
                - Cancelled
                type: string
              progress:
                description: The number of steps that are done, out of the total.
                type: string
              readService:
                description: The Service that accepts readToken, as NAMESPACE/NAME:PORT.
                type: string
              readToken:
                description: >-
                  A token that lets anyone who can read this Workflow also read its logs and full
                  outputs.
                type: string
              reason:
                description: A stable, machine-readable reason why the run is waiting or did not succeed.
                type: string
              startedAt:
                description: The time at which the first step started.
                format: date-time
                type: string
              steps:
                description: >-
                  The status of each step, in the order of the spec, followed by the finally
                  steps.
                items:
                  description: The observed state of one step.
                  properties:
                    artifacts:
                      description: >-
                        References to the artifacts that the step declares, by name. They are omitted
                        if they are many.
                      x-kubernetes-preserve-unknown-fields: true
                    attempts:
                      description: The number of attempts started, across all the step's items and rounds.
                      format: int32
                      minimum: 0.0
                      type: integer
                    cached:
                      description: >-
                        True if the step succeeded without running, because memoize found a result for
                        it, or for each of its items.
                      type: boolean
                    finishedAt:
                      description: The time at which the step finished.
                      format: date-time
                      type: string
                    lost:
                      description: "The state that was lost before the step's latest attempt: memory, workspace or both."
                      items:
                        type: string
                      type: array
                    message:
                      description: >-
                        A human-readable explanation of what the step is waiting for, why it did not
                        succeed, or why its output is omitted.
                      type: string
                    name:
                      description: The name of the step.
                      type: string
                    node:
                      description: The node of the step's latest attempt.
                      type: string
                    output:
                      description: The step's output. A large output is omitted.
                      x-kubernetes-preserve-unknown-fields: true
                    phase:
                      description: "The phase of the step: Pending, Running, Waiting, Succeeded, Failed, Skipped or Cancelled."
                      enum:
                      - Pending
                      - Running
                      - Waiting
                      - Succeeded
                      - Failed
                      - Skipped
                      - Cancelled
                      type: string
                    progress:
                      description: >-
                        The number of items, rounds or child steps that are done, or the progress that
                        the task reports with ctx.progress.
                      type: string
                    replayMode:
                      description: "The replay mode given to the step's latest attempt: sticky_hit_expected, cold_replay or forced_cold_replay."
                      type: string
                    startedAt:
                      description: The time at which the step's first attempt started.
                      format: date-time
                      type: string
                    worker:
                      description: The worker of the step's latest attempt.
                      type: string
                  required:
                  - attempts
                  - name
                  - phase
                  type: object
                type: array
              sticky:
                description: "The run's sticky mode: none, soft or hard."
                enum:
                - none
                - soft
                - hard
                - None
                - Soft
                - Hard
                - ""
                type: string
              stickyUntil:
                description: >-
                  The time at which a soft run's binding to its worker expires, unless a step is
                  running there. Each step extends it.
                format: date-time
                type: string
              worker:
                description: >-
                  The worker that the run is bound to or, if there is none, the worker of its
                  latest step.
                type: string
            type: object
        required:
        - spec
        title: Workflow
        type: object
    selectableFields:
    - jsonPath: .status.phase
    served: true
    storage: true
    subresources:
      status: {}
