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
              The steps of one run, and where they may go. Only cancel, paused, approvals and
              signals can change later.
            properties:
              affinity:
                additionalProperties:
                  type: string
                description: Labels that the worker must have. See `kubectl get workers --show-labels`.
                type: object
              approvals:
                additionalProperties:
                  description: The answer to an approval step, and that step's output.
                  properties:
                    approved:
                      description: With false the step fails, as Rejected.
                      type: boolean
                    comment:
                      description: Why, for people.
                      maxLength: 1000
                      type: string
                  required:
                  - approved
                  type: object
                description: >-
                  Answers to approval steps, under the step's NAME, or NAME.INDEX for an item or
                  round. Entries can only be added.
                maxProperties: 1000
                type: object
              cancel:
                description: Set to true to stop the run for good.
                type: boolean
              concurrency:
                description: Limits how many runs of the namespace with the same key are under way at once.
                properties:
                  key:
                    description: Runs with the same key share the limit. It may hold ${…}.
                    type: string
                  limit:
                    description: How many at once.
                    format: int32
                    maximum: 1000000.0
                    minimum: 1.0
                    type: integer
                  onLimit:
                    description: >-
                      At the limit, a new run waits (queue, the default), is cancelled (skip), or
                      cancels the oldest (replace).
                    enum:
                    - queue
                    - skip
                    - replace
                    type: string
                required:
                - key
                - limit
                type: object
              finally:
                description: >-
                  Steps that run one after another when the others have ended, however that was.
                  Each has its own timeout, 5m by default, and sees the outcome as
                  ${workflow.phase}.
                items:
                  description: >-
                    One step. It has exactly one of command, script, task, http, sleep, waitFor,
                    approval and workflow.
                  properties:
                    affinity:
                      additionalProperties:
                        type: string
                      description: Labels that this step's worker must have, besides the run's.
                      type: object
                    approval:
                      description: Waits for an entry in the Workflow's approvals.
                      properties:
                        message:
                          description: Shown in the status while the step waits. It may hold ${…}.
                          type: string
                        timeout:
                          description: The step fails after this long.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                      type: object
                    command:
                      description: >-
                        A program and its arguments, run in the workspace with no shell. An element may
                        be one ${…} expression, or --flag=${…}.
                      items:
                        type: string
                      type: array
                    concurrency:
                      description: Limits how many steps of the namespace with the same key run at once.
                      properties:
                        key:
                          description: Steps with the same key share the limit. It may hold ${…}.
                          type: string
                        limit:
                          description: How many at once.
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
                        Lets the run go on if this step fails. Its output, or that of the failed item,
                        is then null.
                      type: boolean
                    dependsOn:
                      description: The steps that must be done first.
                      items:
                        type: string
                      type: array
                    env:
                      additionalProperties:
                        type: string
                      description: Environment variables of a command or script. The values may hold ${…}.
                      type: object
                    forEach:
                      description: >-
                        A list, or a ${…} that gives one. The step runs once for each ${item}, and its
                        output is their outputs, in order.
                      x-kubernetes-preserve-unknown-fields: true
                    http:
                      description: >-
                        A request to the worker's own model server. The input is its JSON body, and the
                        answer is the output.
                      properties:
                        method:
                          description: The default is POST for a step with an input, and GET otherwise.
                          type: string
                        path:
                          description: The path and query, such as /v1/completions. It is never expanded.
                          type: string
                        stream:
                          description: >-
                            Reads the answer as server-sent events or JSON lines. Each is streamed as it
                            comes, and the output is their list.
                          type: boolean
                      required:
                      - path
                      type: object
                    input:
                      description: >-
                        Any JSON value, whose strings may hold ${…}. A task gets it as keyword
                        arguments, and a command or script in the file $LIMPET_INPUT.
                      x-kubernetes-preserve-unknown-fields: true
                    name:
                      description: Unique in the run. Expressions read this step's output as ${steps.NAME.output}.
                      maxLength: 63
                      pattern: ^[A-Za-z0-9_][A-Za-z0-9_-]*$
                      type: string
                    outputFormat:
                      description: >-
                        How to read what a command or script writes to $LIMPET_OUTPUT. By default it is
                        JSON if it can be read as that, and otherwise text.
                      enum:
                      - json
                      - text
                      type: string
                    parallelism:
                      description: How many items are under way at once. The default is 256.
                      format: int32
                      maximum: 10000.0
                      minimum: 1.0
                      type: integer
                    pool:
                      description: The WorkerPool for this step.
                      type: string
                    rateLimit:
                      description: Limits how often steps of the namespace with the same key start.
                      properties:
                        key:
                          description: Steps with the same key share the limit. It may hold ${…}.
                          type: string
                        limit:
                          description: How many starts.
                          format: int32
                          maximum: 1000000.0
                          minimum: 1.0
                          type: integer
                        per:
                          description: In any stretch of this length.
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
                        Runs the step in rounds until a condition holds. Its output is that of the last
                        round.
                      properties:
                        delay:
                          description: The wait between rounds.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                        limit:
                          description: The step fails if the condition is still false after this many rounds.
                          format: int32
                          maximum: 10000.0
                          minimum: 1.0
                          type: integer
                        until:
                          description: A ${…} condition, checked after each round.
                          type: string
                      required:
                      - limit
                      - until
                      type: object
                    replay:
                      description: >-
                        Marks a step that builds local state. It runs again when that state is lost,
                        and its first output stands.
                      type: boolean
                    resources:
                      description: >-
                        The capacity that this step needs. Where the run names an amount too, the
                        larger counts.
                      properties:
                        cpu:
                          description: Processor cores, such as 2 or 500m.
                          x-kubernetes-preserve-unknown-fields: true
                        gpu:
                          description: The GPUs needed. A fact that is unknown of a worker satisfies no requirement.
                          properties:
                            computeCapability:
                              description: The least CUDA compute capability, such as "8.0".
                              x-kubernetes-preserve-unknown-fields: true
                            count:
                              description: >-
                                How many devices, which no other run uses meanwhile. The default is 1. With 0,
                                the step takes only the given memory of one device, and shares the rest.
                              format: int32
                              maximum: 1024.0
                              minimum: 0.0
                              type: integer
                            memory:
                              description: The least memory of each device, such as 40Gi.
                              x-kubernetes-preserve-unknown-fields: true
                            models:
                              description: "Any one of these models, matched by whole words in any case: a100 matches NVIDIA-A100-SXM4-40GB, and A10 does not."
                              items:
                                type: string
                              type: array
                            shared:
                              description: Set to false to refuse a time-sliced or MPS share of a device.
                              type: boolean
                            vendor:
                              description: "The maker: nvidia, amd or intel."
                              type: string
                          type: object
                        memory:
                          description: Main memory, such as 8Gi.
                          x-kubernetes-preserve-unknown-fields: true
                      type: object
                    retry:
                      description: >-
                        Further attempts after a failure or a timeout. Losing the worker uses none of
                        them.
                      properties:
                        backoff:
                          description: >-
                            The wait before the first retry. It doubles for each further one, up to 5m. The
                            default is 1s.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                        limit:
                          description: How many attempts may follow the first.
                          format: int32
                          maximum: 1000.0
                          minimum: 0.0
                          type: integer
                      required:
                      - limit
                      type: object
                    script:
                      description: "Text for sh, or for the interpreter of its #! line, run in the workspace. It is never expanded: pass values through env."
                      type: string
                    sleep:
                      description: Waits this long, with no slot and no process.
                      maxLength: 32
                      pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                      type: string
                    sticky:
                      description: >-
                        Set to none to let this step run anywhere. It then inherits no pool, affinity
                        or resources from the run.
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
                      description: The time limit of each attempt, from its start.
                      maxLength: 32
                      pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                      type: string
                    waitFor:
                      description: Waits for an event or a signal, whose data is the output.
                      properties:
                        event:
                          description: The name of an event of this namespace.
                          type: string
                        match:
                          description: A ${…} condition on the event's data, which it reads as event.
                          type: string
                        signal:
                          description: The name of an entry in the Workflow's signals.
                          type: string
                        timeout:
                          description: The step fails after this long.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                      type: object
                    when:
                      description: >-
                        A ${…} condition. If it is false the step is Skipped, which counts as done. One
                        that reads item skips items.
                      x-kubernetes-preserve-unknown-fields: true
                    workflow:
                      description: >-
                        Runs a WorkflowTemplate as a child. The output holds the outputs of its steps,
                        by name.
                      properties:
                        params:
                          description: Go over the template's params. Their strings may hold ${…}.
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        template:
                          description: The WorkflowTemplate. It is read when the parent starts.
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
                  A second run of the namespace with this key within 24 hours runs nothing, and
                  names the first.
                type: string
              onStateLoss:
                description: "What to do when the run's memory or workspace is lost: continue (after running the steps marked replay again), restart, or fail. The default is continue, except that a hard run fails if no replay step rebuilds what it lost."
                enum:
                - continue
                - restart
                - fail
                type: string
              params:
                description: Any JSON values, which expressions read as ${params.NAME}.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              paramsSchema:
                description: A JSON Schema that the params must satisfy.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              paused:
                description: >-
                  While true, no new step starts. Running steps finish, and the timeout keeps
                  counting.
                type: boolean
              pool:
                description: The WorkerPool to run in. The default is any pool of the namespace.
                maxLength: 253
                type: string
              priority:
                description: A higher one is placed first. The default is 0.
                format: int32
                type: integer
              resources:
                description: >-
                  The capacity that each step needs. A hard run holds it from its binding to its
                  end.
                properties:
                  cpu:
                    description: Processor cores, such as 2 or 500m.
                    x-kubernetes-preserve-unknown-fields: true
                  gpu:
                    description: The GPUs needed. A fact that is unknown of a worker satisfies no requirement.
                    properties:
                      computeCapability:
                        description: The least CUDA compute capability, such as "8.0".
                        x-kubernetes-preserve-unknown-fields: true
                      count:
                        description: >-
                          How many devices, which no other run uses meanwhile. The default is 1. With 0,
                          the step takes only the given memory of one device, and shares the rest.
                        format: int32
                        maximum: 1024.0
                        minimum: 0.0
                        type: integer
                      memory:
                        description: The least memory of each device, such as 40Gi.
                        x-kubernetes-preserve-unknown-fields: true
                      models:
                        description: "Any one of these models, matched by whole words in any case: a100 matches NVIDIA-A100-SXM4-40GB, and A10 does not."
                        items:
                          type: string
                        type: array
                      shared:
                        description: Set to false to refuse a time-sliced or MPS share of a device.
                        type: boolean
                      vendor:
                        description: "The maker: nvidia, amd or intel."
                        type: string
                    type: object
                  memory:
                    description: Main memory, such as 8Gi.
                    x-kubernetes-preserve-unknown-fields: true
                type: object
              resumeFrom:
                description: A finished Workflow whose succeeded steps this run takes over, by name.
                maxLength: 253
                type: string
              signals:
                additionalProperties:
                  description: A message to one run.
                  properties:
                    data:
                      description: Any JSON value. It becomes the output of the step that waits.
                      x-kubernetes-preserve-unknown-fields: true
                  type: object
                description: >-
                  Signals for waitFor steps, under the signal's NAME, or NAME.INDEX for an item
                  or round. Entries can only be added.
                maxProperties: 1000
                type: object
              startAt:
                description: The run starts no sooner than this.
                format: date-time
                type: string
              steps:
                description: The steps. Each starts as soon as those that it depends on are done.
                items:
                  description: >-
                    One step. It has exactly one of command, script, task, http, sleep, waitFor,
                    approval and workflow.
                  properties:
                    affinity:
                      additionalProperties:
                        type: string
                      description: Labels that this step's worker must have, besides the run's.
                      type: object
                    approval:
                      description: Waits for an entry in the Workflow's approvals.
                      properties:
                        message:
                          description: Shown in the status while the step waits. It may hold ${…}.
                          type: string
                        timeout:
                          description: The step fails after this long.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                      type: object
                    command:
                      description: >-
                        A program and its arguments, run in the workspace with no shell. An element may
                        be one ${…} expression, or --flag=${…}.
                      items:
                        type: string
                      type: array
                    concurrency:
                      description: Limits how many steps of the namespace with the same key run at once.
                      properties:
                        key:
                          description: Steps with the same key share the limit. It may hold ${…}.
                          type: string
                        limit:
                          description: How many at once.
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
                        Lets the run go on if this step fails. Its output, or that of the failed item,
                        is then null.
                      type: boolean
                    dependsOn:
                      description: The steps that must be done first.
                      items:
                        type: string
                      type: array
                    env:
                      additionalProperties:
                        type: string
                      description: Environment variables of a command or script. The values may hold ${…}.
                      type: object
                    forEach:
                      description: >-
                        A list, or a ${…} that gives one. The step runs once for each ${item}, and its
                        output is their outputs, in order.
                      x-kubernetes-preserve-unknown-fields: true
                    http:
                      description: >-
                        A request to the worker's own model server. The input is its JSON body, and the
                        answer is the output.
                      properties:
                        method:
                          description: The default is POST for a step with an input, and GET otherwise.
                          type: string
                        path:
                          description: The path and query, such as /v1/completions. It is never expanded.
                          type: string
                        stream:
                          description: >-
                            Reads the answer as server-sent events or JSON lines. Each is streamed as it
                            comes, and the output is their list.
                          type: boolean
                      required:
                      - path
                      type: object
                    input:
                      description: >-
                        Any JSON value, whose strings may hold ${…}. A task gets it as keyword
                        arguments, and a command or script in the file $LIMPET_INPUT.
                      x-kubernetes-preserve-unknown-fields: true
                    name:
                      description: Unique in the run. Expressions read this step's output as ${steps.NAME.output}.
                      maxLength: 63
                      pattern: ^[A-Za-z0-9_][A-Za-z0-9_-]*$
                      type: string
                    outputFormat:
                      description: >-
                        How to read what a command or script writes to $LIMPET_OUTPUT. By default it is
                        JSON if it can be read as that, and otherwise text.
                      enum:
                      - json
                      - text
                      type: string
                    parallelism:
                      description: How many items are under way at once. The default is 256.
                      format: int32
                      maximum: 10000.0
                      minimum: 1.0
                      type: integer
                    pool:
                      description: The WorkerPool for this step.
                      type: string
                    rateLimit:
                      description: Limits how often steps of the namespace with the same key start.
                      properties:
                        key:
                          description: Steps with the same key share the limit. It may hold ${…}.
                          type: string
                        limit:
                          description: How many starts.
                          format: int32
                          maximum: 1000000.0
                          minimum: 1.0
                          type: integer
                        per:
                          description: In any stretch of this length.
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
                        Runs the step in rounds until a condition holds. Its output is that of the last
                        round.
                      properties:
                        delay:
                          description: The wait between rounds.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                        limit:
                          description: The step fails if the condition is still false after this many rounds.
                          format: int32
                          maximum: 10000.0
                          minimum: 1.0
                          type: integer
                        until:
                          description: A ${…} condition, checked after each round.
                          type: string
                      required:
                      - limit
                      - until
                      type: object
                    replay:
                      description: >-
                        Marks a step that builds local state. It runs again when that state is lost,
                        and its first output stands.
                      type: boolean
                    resources:
                      description: >-
                        The capacity that this step needs. Where the run names an amount too, the
                        larger counts.
                      properties:
                        cpu:
                          description: Processor cores, such as 2 or 500m.
                          x-kubernetes-preserve-unknown-fields: true
                        gpu:
                          description: The GPUs needed. A fact that is unknown of a worker satisfies no requirement.
                          properties:
                            computeCapability:
                              description: The least CUDA compute capability, such as "8.0".
                              x-kubernetes-preserve-unknown-fields: true
                            count:
                              description: >-
                                How many devices, which no other run uses meanwhile. The default is 1. With 0,
                                the step takes only the given memory of one device, and shares the rest.
                              format: int32
                              maximum: 1024.0
                              minimum: 0.0
                              type: integer
                            memory:
                              description: The least memory of each device, such as 40Gi.
                              x-kubernetes-preserve-unknown-fields: true
                            models:
                              description: "Any one of these models, matched by whole words in any case: a100 matches NVIDIA-A100-SXM4-40GB, and A10 does not."
                              items:
                                type: string
                              type: array
                            shared:
                              description: Set to false to refuse a time-sliced or MPS share of a device.
                              type: boolean
                            vendor:
                              description: "The maker: nvidia, amd or intel."
                              type: string
                          type: object
                        memory:
                          description: Main memory, such as 8Gi.
                          x-kubernetes-preserve-unknown-fields: true
                      type: object
                    retry:
                      description: >-
                        Further attempts after a failure or a timeout. Losing the worker uses none of
                        them.
                      properties:
                        backoff:
                          description: >-
                            The wait before the first retry. It doubles for each further one, up to 5m. The
                            default is 1s.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                        limit:
                          description: How many attempts may follow the first.
                          format: int32
                          maximum: 1000.0
                          minimum: 0.0
                          type: integer
                      required:
                      - limit
                      type: object
                    script:
                      description: "Text for sh, or for the interpreter of its #! line, run in the workspace. It is never expanded: pass values through env."
                      type: string
                    sleep:
                      description: Waits this long, with no slot and no process.
                      maxLength: 32
                      pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                      type: string
                    sticky:
                      description: >-
                        Set to none to let this step run anywhere. It then inherits no pool, affinity
                        or resources from the run.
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
                      description: The time limit of each attempt, from its start.
                      maxLength: 32
                      pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                      type: string
                    waitFor:
                      description: Waits for an event or a signal, whose data is the output.
                      properties:
                        event:
                          description: The name of an event of this namespace.
                          type: string
                        match:
                          description: A ${…} condition on the event's data, which it reads as event.
                          type: string
                        signal:
                          description: The name of an entry in the Workflow's signals.
                          type: string
                        timeout:
                          description: The step fails after this long.
                          maxLength: 32
                          pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                          type: string
                      type: object
                    when:
                      description: >-
                        A ${…} condition. If it is false the step is Skipped, which counts as done. One
                        that reads item skips items.
                      x-kubernetes-preserve-unknown-fields: true
                    workflow:
                      description: >-
                        Runs a WorkflowTemplate as a child. The output holds the outputs of its steps,
                        by name.
                      properties:
                        params:
                          description: Go over the template's params. Their strings may hold ${…}.
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        template:
                          description: The WorkflowTemplate. It is read when the parent starts.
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
                  With none (the default) each step goes to any matching worker. With soft the
                  steps prefer one worker, and move if it is busy or gone. With hard they all go to
                  one worker on one node, and wait for it until the timeout.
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
                description: The run prefers a worker that is warm for this key, such as ${params.model}.
                type: string
              stickyTTL:
                description: >-
                  A soft run gives up its worker after this long without a step there. A key that
                  is not in ctx.cached stays warm for this long. The default is 5m.
                maxLength: 32
                pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                type: string
              stickyWait:
                description: >-
                  The longest that a soft run waits for a busy or silent worker before it moves,
                  and that a run waits for a warm worker while another is idle. The default is 5s.
                maxLength: 32
                pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                type: string
              template:
                description: >-
                  The WorkflowTemplate to run. It is read once, at the start. Params given here
                  go over its params, and any other field replaces its field.
                maxLength: 253
                type: string
              timeout:
                description: >-
                  The run fails this long after it was created, or after startAt. Required with
                  hard.
                maxLength: 32
                pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                type: string
              ttlAfterFinished:
                description: The Workflow and all that it stored are deleted this long after its end.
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
            description: Where the run stands. The operator derives it from the run's history.
            properties:
              conditions:
                description: >-
                  Finished (true on any end), Succeeded, and Ready, Reconciling and Stalled as
                  kstatus reads them.
                items:
                  description: One aspect of an object's state, for `kubectl wait` and other programs.
                  properties:
                    lastTransitionTime:
                      description: When the status last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause, for people.
                      type: string
                    reason:
                      description: The cause, in one word.
                      type: string
                    status:
                      description: True, False or Unknown.
                      type: string
                    type:
                      description: The aspect, such as Ready.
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
                description: When ttlAfterFinished has the Workflow deleted.
                format: date-time
                type: string
              finishedAt:
                description: When the run ended.
                format: date-time
                type: string
              message:
                description: The same, for people.
                type: string
              node:
                description: That worker's node.
                type: string
              observedGeneration:
                description: The generation of the spec that this status reflects.
                format: int64
                type: integer
              phase:
                description: >-
                  Pending until a step starts, then Running or Waiting, and at last Succeeded,
                  Failed or Cancelled.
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
                description: Steps that are done, of all steps.
                type: string
              readService:
                description: The Service that takes readToken, as NAMESPACE/NAME:PORT.
                type: string
              readToken:
                description: Lets whoever can read this Workflow read its logs and full outputs too.
                type: string
              reason:
                description: Why the run waits or why it did not succeed, in one stable word.
                type: string
              startedAt:
                description: When the first step started.
                format: date-time
                type: string
              steps:
                description: The steps, in the order of the spec, and then the finally steps.
                items:
                  description: Where one step stands.
                  properties:
                    attempts:
                      description: How many times it was started, over all its items and rounds.
                      format: int32
                      minimum: 0.0
                      type: integer
                    finishedAt:
                      description: When it ended.
                      format: date-time
                      type: string
                    lost:
                      description: "The state that was lost before that attempt: memory, workspace or both."
                      items:
                        type: string
                      type: array
                    message:
                      description: What it waits for, why it did not succeed, or why its output is not shown.
                      type: string
                    name:
                      description: The step's name.
                      type: string
                    node:
                      description: That worker's node.
                      type: string
                    output:
                      description: Its output, if that is small.
                      x-kubernetes-preserve-unknown-fields: true
                    phase:
                      description: Pending, Running, Waiting, Succeeded, Failed, Skipped or Cancelled.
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
                        Items, rounds or steps of a child that are done, or what the task reports with
                        ctx.progress.
                      type: string
                    replayMode:
                      description: "What its latest attempt was told: sticky_hit_expected, cold_replay or forced_cold_replay."
                      type: string
                    startedAt:
                      description: When its first attempt started.
                      format: date-time
                      type: string
                    worker:
                      description: The worker of its latest attempt.
                      type: string
                  required:
                  - attempts
                  - name
                  - phase
                  type: object
                type: array
              sticky:
                description: "The run's mode: none, soft or hard."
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
                  When a soft run gives up its worker, unless a step is running there. Each step
                  moves it on.
                format: date-time
                type: string
              worker:
                description: The worker that the run is bound to, or else that of its latest step.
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
