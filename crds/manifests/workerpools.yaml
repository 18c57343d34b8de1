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
          A WorkerPool keeps warm worker pods, which serve the steps of the Workflows in
          its namespace.
        properties:
          spec:
            description: >-
              How many workers to keep, and what they are. A change to anything but replicas,
              autoscale and drainTimeout replaces the workers one at a time.
            properties:
              allowCommands:
                default: true
                description: Set to false to serve only the handler's tasks, and no command or script.
                type: boolean
              autoscale:
                description: Follows the runs that this pool could serve. It overrides replicas.
                properties:
                  idleAfter:
                    description: A worker that has held no run for this long is removed. The default is 5m.
                    maxLength: 32
                    pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                    type: string
                  max:
                    description: The most workers.
                    format: int32
                    maximum: 10000.0
                    minimum: 1.0
                    type: integer
                  min:
                    default: 0
                    description: The fewest workers.
                    format: int32
                    maximum: 10000.0
                    minimum: 0.0
                    type: integer
                required:
                - max
                type: object
                x-kubernetes-validations:
                - message: min is above max
                  rule: self.min <= self.max
              cache:
                default:
                  keys: 3
                  runs: 100
                description: How much one worker keeps warm. The least recently used leaves first.
                properties:
                  keys:
                    default: 3
                    description: How many values ctx.cached holds.
                    format: int32
                    maximum: 1000.0
                    minimum: 1.0
                    type: integer
                  runs:
                    default: 100
                    description: How many soft runs keep their state on the worker.
                    format: int32
                    maximum: 1000.0
                    minimum: 1.0
                    type: integer
                type: object
              drainTimeout:
                description: >-
                  How long a draining worker waits for its runs. Then soft runs move and hard
                  ones fail. The default is 1h.
                maxLength: 32
                pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                type: string
              handler:
                description: >-
                  A process that loads once and serves task steps. Command and script steps need
                  none.
                properties:
                  command:
                    description: The program and its arguments.
                    items:
                      type: string
                    minItems: 1
                    type: array
                  http:
                    description: >-
                      Set this if the program is an HTTP server, such as vLLM. It then serves http
                      steps instead of tasks.
                    properties:
                      headers:
                        additionalProperties:
                          type: string
                        description: >-
                          Sent with every request and check. In a value, $(NAME) is a variable of the
                          container, as in "Bearer $(API_KEY)".
                        type: object
                      port:
                        description: Its port on 127.0.0.1.
                        format: int32
                        maximum: 65535.0
                        minimum: 1.0
                        type: integer
                      ready:
                        description: >-
                          The worker is Ready while this path answers with 2xx. The default is to check
                          that the port is open.
                        type: string
                    required:
                    - port
                    type: object
                  restartAfter:
                    description: >-
                      Restarts a handler that leaks, between tasks. Once that is due, the worker
                      takes no new runs, and its hard runs finish first.
                    properties:
                      memory:
                        description: >-
                          The resident memory of the handler and its children, measured after each task,
                          such as 12Gi.
                        x-kubernetes-preserve-unknown-fields: true
                      tasks:
                        description: How many tasks or requests one handler process serves.
                        format: int32
                        maximum: 1000000000.0
                        minimum: 1.0
                        type: integer
                    type: object
                  setupTimeout:
                    description: How long it may take to become ready. The default is 10m.
                    maxLength: 32
                    pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                    type: string
                required:
                - command
                type: object
              labels:
                additionalProperties:
                  type: string
                description: Labels of the workers, which a Workflow's affinity can ask for.
                type: object
              maxRuns:
                description: How many hard runs may be pinned to one worker at once. The default is slots.
                format: int32
                maximum: 10000.0
                minimum: 1.0
                type: integer
              projectNodeLabels:
                description: >-
                  Node labels to copy to each Worker, besides GPU facts, zone, region, instance
                  type, architecture and host name. A * stands for any text.
                items:
                  type: string
                type: array
              replicas:
                default: 1
                description: How many workers to keep.
                format: int32
                maximum: 10000.0
                minimum: 0.0
                type: integer
              slots:
                default: 1
                description: How many steps one worker runs at once.
                format: int32
                maximum: 1024.0
                minimum: 1.0
                type: integer
              state:
                default: keep
                description: "What happens after each step: keep everything, reset the handler's state, or restart the handler. Sticky runs need keep."
                enum:
                - keep
                - reset
                - restart
                type: string
              template:
                description: "An ordinary pod template. The first container is the worker: the agent replaces its command. Its limits or the pod's, or else their requests, are the worker's capacity."
                type: object
                x-kubernetes-preserve-unknown-fields: true
              workspace:
                description: Where the runs' files live. The default is an emptyDir.
                properties:
                  emptyDir:
                    description: >-
                      An emptyDir volume, as in a pod. It outlives a restart of the container, but
                      not the pod. A pod with GPUs seldom outlives a restart of its node.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  hostPath:
                    description: A folder of the node, which outlives the pod.
                    properties:
                      path:
                        description: The folder. Each worker keeps its workspaces in a subfolder of its own.
                        type: string
                      type:
                        description: As in a pod's hostPath volume. The default is DirectoryOrCreate.
                        type: string
                    required:
                    - path
                    type: object
                  volumeClaimTemplate:
                    description: >-
                      The metadata and spec of a PersistentVolumeClaim for each Worker, which
                      outlives the pod.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                type: object
                x-kubernetes-validations:
                - message: give one of emptyDir, hostPath and volumeClaimTemplate
                  rule: "(has(self.emptyDir) ? 1 : 0) + (has(self.hostPath) ? 1 : 0) + (has(self.volumeClaimTemplate) ? 1 : 0) <= 1"
            required:
            - template
            type: object
            x-kubernetes-validations:
            - fieldPath: .handler
              message: a pool that allows no commands needs a handler
              rule: self.allowCommands || has(self.handler)
            - fieldPath: .slots
              message: a pool that wipes its state after every step has one slot
              rule: self.state == 'keep' || self.slots == 1
          status:
            default:
              observedGeneration: -1
            description: How many workers there are, and what holds the others up.
            properties:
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
              desiredReplicas:
                default: 0
                description: "How many Workers it should have: replicas, or what autoscale has chosen."
                format: int32
                minimum: 0.0
                type: integer
              lastMinute:
                description: How well stickiness paid in the last minute.
                properties:
                  coldReplays:
                    description: Attempts to which no affinity applied.
                    format: int32
                    minimum: 0.0
                    type: integer
                  forcedColdReplays:
                    description: Attempts that had affinity, but whose state was gone.
                    format: int32
                    minimum: 0.0
                    type: integer
                  hitRate:
                    description: Hits, of hits and misses, such as 95%.
                    type: string
                  hits:
                    description: Times that a value or a sticky key was found warm.
                    format: int32
                    minimum: 0.0
                    type: integer
                  misses:
                    description: Times that it had to be loaded.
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
                  What its workers were like when they last ran. An autoscaled pool at zero wakes
                  only for runs that these fit.
                properties:
                  revision:
                    description: A hash of the spec that they were made from. Another spec may give other facts.
                    type: string
                  workers:
                    description: Each different kind of worker.
                    items:
                      description: What one kind of worker offers.
                      properties:
                        cpu:
                          description: Its cpu.
                          type: string
                        gpu:
                          description: Its GPUs.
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
                        labels:
                          additionalProperties:
                            type: string
                          description: Its labels, but for the host name.
                          type: object
                        memory:
                          description: Its memory.
                          type: string
                        tasks:
                          description: The tasks that its handler served.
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
                description: What keeps the pool from being ready.
                type: string
              observedGeneration:
                description: The generation of the spec that this status reflects.
                format: int64
                type: integer
              readyReplicas:
                default: 0
                description: How many take new runs.
                format: int32
                minimum: 0.0
                type: integer
              replicas:
                default: 0
                description: How many Workers exist, draining ones included.
                format: int32
                minimum: 0.0
                type: integer
              selector:
                description: Selects the pool's Workers and pods.
                type: string
              updatedReplicas:
                default: 0
                description: How many were made from the present spec.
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
