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
          A Worker is one member of a WorkerPool. It keeps its name across pods, and
          affinity matches its labels.
        properties:
          spec:
            description: >-
              The configuration of the worker, which the operator writes. The spec is
              immutable, except for drain.
            properties:
              drain:
                description: "Set to true to drain the worker: it finishes its runs and is then replaced."
                type: boolean
              pool:
                description: The name of the WorkerPool that the worker belongs to.
                maxLength: 253
                type: string
              poolSpec:
                description: >-
                  A copy of the pool's spec from when this Worker was created. Every pod of the
                  Worker is built from this copy.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              revision:
                description: >-
                  A hash of poolSpec and the agent's image. A worker whose revision differs from
                  its pool's is replaced.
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
            description: The observed state of the worker.
            properties:
              cache:
                description: The usage of the worker's cache, and its statistics since the operator started.
                properties:
                  evictions:
                    description: The number of cached values and soft runs that were evicted to make room.
                    format: int64
                    type: integer
                  hits:
                    description: The number of times that a cached value or a sticky key was found warm.
                    format: int64
                    type: integer
                  keyCapacity:
                    description: The maximum number of values in ctx.cached.
                    format: int32
                    minimum: 0.0
                    type: integer
                  keys:
                    description: The number of values in ctx.cached.
                    format: int32
                    minimum: 0.0
                    type: integer
                  misses:
                    description: The number of times that a cached value or a sticky key had to be loaded.
                    format: int64
                    type: integer
                  runCapacity:
                    description: The maximum number of soft runs that can keep their state on the worker.
                    format: int32
                    minimum: 0.0
                    type: integer
                  runs:
                    description: The number of soft runs that keep their state on the worker.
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
                description: >-
                  The Ready, Reconciling and Stalled conditions, which follow the kstatus
                  conventions.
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
              drainingSince:
                description: The time at which the worker started draining.
                format: date-time
                type: string
              gpu:
                description: The GPUs of the worker's container.
                properties:
                  computeCapability:
                    description: The CUDA compute capability, such as 8.0.
                    type: string
                  count:
                    description: The number of devices in the worker's container.
                    format: int32
                    minimum: 0.0
                    type: integer
                  memory:
                    description: The memory of each device, rounded up to a whole number of Gi.
                    type: string
                  model:
                    description: The short model name, such as A100.
                    type: string
                  product:
                    description: The product name as the Node reports it, such as NVIDIA-A100-SXM4-40GB.
                    type: string
                  sharing:
                    description: How the physical GPU is shared or partitioned.
                    enum:
                    - none
                    - time-slicing
                    - mps
                    - mig-single
                    - mig-mixed
                    type: string
                  source:
                    description: >-
                      The most trusted source of these GPU properties. Properties that this source
                      lacks may come from nvidia-smi, which the worker reports itself.
                    enum:
                    - nvidia-smi
                    - cloud-labels
                    - feature-discovery
                    - resource-slice
                    type: string
                  summary:
                    description: The count and model, as shown in the GPU column.
                    type: string
                  vendor:
                    description: "The GPU vendor: nvidia, amd or intel."
                    type: string
                required:
                - count
                - summary
                - vendor
                type: object
              message:
                description: >-
                  A human-readable explanation of why the worker is not Ready, or of anything
                  else that needs attention.
                type: string
              node:
                description: The node that the worker's pod runs on or is pinned to.
                type: string
              observedGeneration:
                description: The generation of the spec that this status reflects.
                format: int64
                type: integer
              phase:
                description: "The phase of the worker: Pending (no running pod), Starting (the handler is setting up), Ready, Draining, Unhealthy or Lost."
                enum:
                - Pending
                - Starting
                - Ready
                - Draining
                - Unhealthy
                - Lost
                type: string
              pod:
                description: The name of the worker's pod.
                type: string
              reason:
                description: A machine-readable, one-word reason why the worker is Unhealthy or cannot start.
                type: string
              runs:
                default: 0
                description: The number of runs that are bound to the worker or have a step on it.
                format: int32
                minimum: 0.0
                type: integer
              slots:
                description: The number of slots in use, out of the total.
                type: string
              summary:
                description: The phase and reason, as shown in the STATUS column.
                type: string
              tasks:
                description: The tasks that the worker's handler serves.
                items:
                  type: string
                type: array
              warm:
                description: A comma-separated list of the keys that the worker is warm for.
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
