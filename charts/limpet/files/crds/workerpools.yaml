# Generated from the types in crds/src by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: workerpools.limpet.dev
spec:
  group: limpet.dev
  names:
    categories:
    - limpet
    kind: WorkerPool
    plural: workerpools
    shortNames:
    - lwp
    singular: workerpool
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.desiredReplicas
      name: Desired
      type: integer
    - jsonPath: .status.readyReplicas
      name: Ready
      type: integer
    - jsonPath: .status.updatedReplicas
      name: Up-to-date
      type: integer
    - jsonPath: .status.lastMinute.hitRate
      name: Hit-rate
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.message
      name: Message
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A WorkerPool maintains a set of warm worker pods, which run the steps of the
          Workflows in its namespace.
        properties:
          spec:
            description: >-
              The desired number and configuration of the pool's workers. Changing any field
              other than replicas, autoscale and drainTimeout replaces the workers one at a
              time.
            properties:
              allowCommands:
                default: true
                description: >-
                  Whether the workers run command and script steps. If false, they serve only the
                  handler's tasks. Defaults to true.
                type: boolean
              autoscale:
                description: Scales the pool with the runs that it could serve. Overrides replicas.
                properties:
                  idleAfter:
                    description: How long a worker may have no runs before it is removed. Defaults to 5m.
                    maxLength: 32
                    pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                    type: string
                  max:
                    description: The maximum number of workers, from 1 to 10,000.
                    format: int32
                    maximum: 10000.0
                    minimum: 1.0
                    type: integer
                  min:
                    default: 0
                    description: The minimum number of workers, from 0 to max. Defaults to 0.
                    format: int32
                    maximum: 10000.0
                    minimum: 0.0
                    type: integer
                required:
                - max
                type: object
                x-kubernetes-validations:
                - message: min must not be greater than max
                  rule: self.min <= self.max
              cache:
                default:
                  keys: 3
                  runs: 100
                description: >-
                  Limits on what each worker keeps warm. The least recently used entry is evicted
                  first.
                properties:
                  keys:
                    default: 3
                    description: The maximum number of values in ctx.cached, from 1 to 1000. Defaults to 3.
                    format: int32
                    maximum: 1000.0
                    minimum: 1.0
                    type: integer
                  runs:
                    default: 100
                    description: >-
                      The maximum number of soft runs that keep their state on one worker, from 1 to
                      1000. Defaults to 100.
                    format: int32
                    maximum: 1000.0
                    minimum: 1.0
                    type: integer
                type: object
              drainTimeout:
                description: >-
                  How long a draining worker waits for its runs to finish. After that, soft runs
                  move and hard runs fail. Defaults to 1h.
                maxLength: 32
                pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                type: string
              handler:
                description: >-
                  A long-running process that loads once and serves task steps. Command and
                  script steps do not need a handler.
                properties:
                  command:
                    description: The handler's program and its arguments.
                    items:
                      type: string
                    minItems: 1
                    type: array
                  http:
                    description: >-
                      Declares that the handler is an HTTP server, such as vLLM. It then serves http
                      steps instead of tasks.
                    properties:
                      headers:
                        additionalProperties:
                          type: string
                        description: >-
                          Headers sent with every request and readiness check. In a value, $(NAME) refers
                          to an environment variable of the container, as in "Bearer $(API_KEY)".
                        type: object
                      port:
                        description: The port on 127.0.0.1 that the server listens on.
                        format: int32
                        maximum: 65535.0
                        minimum: 1.0
                        type: integer
                      ready:
                        description: >-
                          The path of the readiness check. The worker is Ready while this path responds
                          with 2xx. Defaults to checking that the port is open.
                        type: string
                    required:
                    - port
                    type: object
                  restartAfter:
                    description: >-
                      Limits at which the handler is restarted between tasks, to contain leaks. Once
                      a restart is due, the worker accepts no new runs, and its hard runs finish first.
                    properties:
                      memory:
                        description: >-
                          The resident memory of the handler and its child processes at which the handler
                          is restarted, such as 12Gi. It is measured after each task. At least 1Mi.
                        x-kubernetes-preserve-unknown-fields: true
                      tasks:
                        description: >-
                          The number of tasks or requests that one handler process serves before it is
                          restarted, from 1 to 1,000,000,000.
                        format: int32
                        maximum: 1000000000.0
                        minimum: 1.0
                        type: integer
                    type: object
                  setupTimeout:
                    description: The maximum time that the handler may take to become ready. Defaults to 10m.
                    maxLength: 32
                    pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                    type: string
                required:
                - command
                type: object
              labels:
                additionalProperties:
                  type: string
                description: Labels to set on the workers, which a Workflow's affinity can select.
                type: object
              maxRuns:
                description: >-
                  The maximum number of hard runs bound to one worker at once, from 1 to 10,000.
                  Defaults to the value of slots.
                format: int32
                maximum: 10000.0
                minimum: 1.0
                type: integer
              projectNodeLabels:
                description: >-
                  Node labels to copy to each Worker, in addition to the GPU properties, zone,
                  region, instance type, architecture and host name. A * matches any text.
                items:
                  type: string
                type: array
              replicas:
                default: 1
                description: The desired number of workers, from 0 to 10,000. Defaults to 1.
                format: int32
                maximum: 10000.0
                minimum: 0.0
                type: integer
              slots:
                default: 1
                description: >-
                  The number of steps that one worker runs at once, from 1 to 1024. Must be 1
                  unless state is keep. Defaults to 1.
                format: int32
                maximum: 1024.0
                minimum: 1.0
                type: integer
              state:
                default: keep
                description: "What happens after each step: keep all state (keep), reset the handler's state (reset) or restart the handler (restart). Sticky runs require keep. Defaults to keep."
                enum:
                - keep
                - reset
                - restart
                type: string
              template:
                description: >-
                  The pod template of the workers. The first container is the worker, and the
                  agent replaces its command. The worker's capacity is the limits of that container or
                  of the pod, or else their requests.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              workspace:
                description: The volume that stores the runs' files. Defaults to an emptyDir.
                properties:
                  emptyDir:
                    description: >-
                      An emptyDir volume, as in a pod. It survives a container restart, but is
                      deleted with the pod. A pod with GPUs rarely survives a restart of its node.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  hostPath:
                    description: A directory on the node, which outlives the pod.
                    properties:
                      path:
                        description: >-
                          The path of the directory on the node. Each worker keeps its workspaces in its
                          own subdirectory.
                        type: string
                      type:
                        description: The type of the hostPath volume, as in a pod. Defaults to DirectoryOrCreate.
                        type: string
                    required:
                    - path
                    type: object
                  volumeClaimTemplate:
                    description: >-
                      The metadata and spec of a PersistentVolumeClaim to create for each Worker. The
                      claim outlives the pod.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                type: object
                x-kubernetes-validations:
                - message: at most one of emptyDir, hostPath and volumeClaimTemplate may be set
                  rule: "(has(self.emptyDir) ? 1 : 0) + (has(self.hostPath) ? 1 : 0) + (has(self.volumeClaimTemplate) ? 1 : 0) <= 1"
            required:
            - template
            type: object
            x-kubernetes-validations:
            - fieldPath: .handler
              message: handler is required when allowCommands is false
              rule: self.allowCommands || has(self.handler)
            - fieldPath: .slots
              message: must be 1 when state is reset or restart
              rule: self.state == 'keep' || self.slots == 1
          status:
            default:
              observedGeneration: -1
            description: "The observed state of the pool: how many workers it has, and why any are not ready."
            properties:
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
              desiredReplicas:
                default: 0
                description: "The desired number of Workers: spec.replicas, or the number that autoscaling has chosen."
                format: int32
                minimum: 0.0
                type: integer
              lastMinute:
                description: The pool's cache and stickiness statistics for the last minute.
                properties:
                  coldReplays:
                    description: The number of attempts to which no affinity applied.
                    format: int32
                    minimum: 0.0
                    type: integer
                  forcedColdReplays:
                    description: The number of attempts that had affinity to a worker, but whose state was gone.
                    format: int32
                    minimum: 0.0
                    type: integer
                  hitRate:
                    description: Hits as a percentage of hits and misses, such as 95%.
                    type: string
                  hits:
                    description: The number of times that a cached value or a sticky key was found warm.
                    format: int32
                    minimum: 0.0
                    type: integer
                  misses:
                    description: The number of times that a cached value or a sticky key had to be loaded.
                    format: int32
                    minimum: 0.0
                    type: integer
                required:
                - coldReplays
                - forcedColdReplays
                - hits
                - misses
                type: object
              lastSeen:
                description: >-
                  The properties that the pool's workers had when they last ran. An autoscaled
                  pool scales up from zero only for runs that these properties satisfy.
                properties:
                  revision:
                    description: >-
                      A hash of the spec that the observed workers were created from. A different
                      spec may result in different properties.
                    type: string
                  workers:
                    description: One entry for each distinct kind of worker observed.
                    items:
                      description: The properties of one kind of worker.
                      properties:
                        cpu:
                          description: The worker's CPU capacity.
                          type: string
                        gpu:
                          description: The worker's GPUs.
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
                        labels:
                          additionalProperties:
                            type: string
                          description: The worker's labels, except for the host name.
                          type: object
                        memory:
                          description: The worker's memory capacity.
                          type: string
                        tasks:
                          description: The tasks that the worker's handler served.
                          items:
                            type: string
                          type: array
                      required:
                      - cpu
                      - labels
                      - memory
                      type: object
                    type: array
                required:
                - revision
                - workers
                type: object
              message:
                description: A human-readable explanation of why the pool is not ready.
                type: string
              observedGeneration:
                description: The generation of the spec that this status reflects.
                format: int64
                type: integer
              readyReplicas:
                default: 0
                description: The number of Workers that accept new runs.
                format: int32
                minimum: 0.0
                type: integer
              replicas:
                default: 0
                description: The number of Workers that exist, including those that are draining.
                format: int32
                minimum: 0.0
                type: integer
              selector:
                description: The label selector for the pool's Workers and pods.
                type: string
              updatedReplicas:
                default: 0
                description: The number of Workers that were created from the current spec.
                format: int32
                minimum: 0.0
                type: integer
            type: object
        required:
        - spec
        title: WorkerPool
        type: object
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.replicas
        statusReplicasPath: .status.replicas
      status: {}
