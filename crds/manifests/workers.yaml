# Generated from the types in crds/src by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: workers.limpet.dev
spec:
  group: limpet.dev
  names:
    categories:
    - limpet
    kind: Worker
    plural: workers
    singular: worker
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.pool
      name: Pool
      type: string
    - jsonPath: .status.node
      name: Node
      type: string
    - jsonPath: .status.summary
      name: Status
      type: string
    - jsonPath: .status.gpu.summary
      name: GPU
      type: string
    - jsonPath: .status.gpu.memory
      name: VRAM
      type: string
    - jsonPath: .status.slots
      name: Slots
      type: string
    - jsonPath: .status.runs
      name: Runs
      type: integer
    - jsonPath: .status.warm
      name: Warm
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.pod
      name: Pod
      priority: 1
      type: string
    - jsonPath: .status.message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A Worker is one member of a WorkerPool. It keeps its name across pods, and its
          labels are what affinity matches.
        properties:
          spec:
            description: Written by the operator. Only drain may be changed.
            properties:
              drain:
                description: Set to true to let the worker finish its runs and then be replaced.
                type: boolean
              pool:
                description: The WorkerPool that it belongs to.
                maxLength: 253
                type: string
              poolSpec:
                description: >-
                  The pool's spec when this Worker was made. Every pod of the Worker is built
                  from it.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              revision:
                description: >-
                  A hash of poolSpec and the agent's image. A worker whose revision is not its
                  pool's gets replaced.
                maxLength: 64
                type: string
            required:
            - pool
            - poolSpec
            - revision
            type: object
            x-kubernetes-validations:
            - fieldPath: .pool
              message: only drain can be changed
              rule: >-
                has(self.pool) == has(oldSelf.pool) && (!has(self.pool) || self.pool ==
                oldSelf.pool)
            - fieldPath: .poolSpec
              message: only drain can be changed
              rule: >-
                has(self.poolSpec) == has(oldSelf.poolSpec) && (!has(self.poolSpec) ||
                self.poolSpec == oldSelf.poolSpec)
            - fieldPath: .revision
              message: only drain can be changed
              rule: >-
                has(self.revision) == has(oldSelf.revision) && (!has(self.revision) ||
                self.revision == oldSelf.revision)
          status:
            default:
              observedGeneration: -1
            description: What the operator knows of the worker.
            properties:
              cache:
                description: What it keeps warm, and how often that paid since the operator started.
                properties:
                  evictions:
                    description: Values and soft runs that had to make room.
                    format: int64
                    type: integer
                  hits:
                    description: Times that a value or a sticky key was found warm.
                    format: int64
                    type: integer
                  keyCapacity:
                    description: The most that it may hold.
                    format: int32
                    minimum: 0.0
                    type: integer
                  keys:
                    description: The values in ctx.cached.
                    format: int32
                    minimum: 0.0
                    type: integer
                  misses:
                    description: Times that it had to be loaded.
                    format: int64
                    type: integer
                  runCapacity:
                    description: The most that may.
                    format: int32
                    minimum: 0.0
                    type: integer
                  runs:
                    description: The soft runs that keep their state here.
                    format: int32
                    minimum: 0.0
                    type: integer
                required:
                - evictions
                - hits
                - keyCapacity
                - keys
                - misses
                - runCapacity
                - runs
                type: object
              conditions:
                description: Ready, Reconciling and Stalled, as kstatus reads them.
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
              drainingSince:
                description: When it began to drain.
                format: date-time
                type: string
              gpu:
                description: The GPUs of its container.
                properties:
                  computeCapability:
                    description: The CUDA compute capability, such as 8.0.
                    type: string
                  count:
                    description: How many devices the worker's container has.
                    format: int32
                    minimum: 0.0
                    type: integer
                  memory:
                    description: The memory of each device, rounded up to whole Gi.
                    type: string
                  model:
                    description: The short name, such as A100.
                    type: string
                  product:
                    description: The name as the Node gives it, such as NVIDIA-A100-SXM4-40GB.
                    type: string
                  sharing:
                    description: How the card is split.
                    enum:
                    - none
                    - time-slicing
                    - mps
                    - mig-single
                    - mig-mixed
                    type: string
                  source:
                    description: >-
                      The best source of these facts. What it lacks may come from nvidia-smi, which
                      is the worker's own word.
                    enum:
                    - nvidia-smi
                    - cloud-labels
                    - feature-discovery
                    - resource-slice
                    type: string
                  summary:
                    description: The count and the model, for the GPU column.
                    type: string
                  vendor:
                    description: "The maker: nvidia, amd or intel."
                    type: string
                required:
                - count
                - summary
                - vendor
                type: object
              message:
                description: Why it is not Ready, or what else needs attention, for people.
                type: string
              node:
                description: The node that its pod is on, or is pinned to.
                type: string
              observedGeneration:
                description: The generation of the spec that this status reflects.
                format: int64
                type: integer
              phase:
                description: >-
                  Pending (no running pod), Starting (the handler is setting up), Ready,
                  Draining, Unhealthy or Lost.
                enum:
                - Pending
                - Starting
                - Ready
                - Draining
                - Unhealthy
                - Lost
                type: string
              pod:
                description: Its pod.
                type: string
              reason:
                description: Why it is Unhealthy or cannot start, in one word.
                type: string
              runs:
                default: 0
                description: How many runs are bound to it or have a step on it.
                format: int32
                minimum: 0.0
                type: integer
              slots:
                description: Slots in use, of all slots.
                type: string
              summary:
                description: The phase and its reason, for the STATUS column.
                type: string
              tasks:
                description: The tasks that its handler serves.
                items:
                  type: string
                type: array
              warm:
                description: The keys that it is warm for, separated by commas.
                type: string
            type: object
        required:
        - spec
        title: Worker
        type: object
    served: true
    storage: true
    subresources:
      status: {}
