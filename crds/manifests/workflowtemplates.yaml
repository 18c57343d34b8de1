# Generated from the types in crds/src by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: workflowtemplates.limpet.dev
spec:
  group: limpet.dev
  names:
    categories:
    - limpet
    kind: WorkflowTemplate
    plural: workflowtemplates
    shortNames:
    - lwt
    singular: workflowtemplate
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.sticky
      name: Sticky
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A WorkflowTemplate is what Workflows, Triggers and workflow steps can run.
        properties:
          spec:
            description: A Workflow's spec, less what controls one run. An edit changes no live run.
            properties:
              affinity:
                additionalProperties:
                  type: string
                description: Labels that the worker must have. See `kubectl get workers --show-labels`.
                type: object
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
        required:
        - spec
        title: WorkflowTemplate
        type: object
    served: true
    storage: true
