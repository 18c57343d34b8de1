# Generated from the types in crds/src by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: triggers.limpet.dev
spec:
  group: limpet.dev
  names:
    categories:
    - limpet
    kind: Trigger
    plural: triggers
    shortNames:
    - ltr
    singular: trigger
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.template
      name: Template
      type: string
    - jsonPath: .spec.cron.schedule
      name: Schedule
      type: string
    - jsonPath: .spec.event.name
      name: Event
      type: string
    - jsonPath: .status.lastFiredAt
      name: Last-fired
      type: date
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
          A Trigger creates a Workflow from a template, on a schedule or when an event
          arrives.
        properties:
          spec:
            description: >-
              When to create a Workflow, and from which template. Exactly one of cron and
              event must be set.
            properties:
              cron:
                description: Fires the Trigger on a schedule.
                properties:
                  missed:
                    description: "Which of the scheduled times that were missed while no operator was running to fire: latest or none. Defaults to latest."
                    enum:
                    - latest
                    - none
                    type: string
                  schedule:
                    description: >-
                      The schedule in CronJob format, such as "0 2 * * *", "@daily" or "@every 90m".
                      Six fields, with seconds first, are also accepted.
                    type: string
                  timeZone:
                    description: The IANA time zone of the schedule, such as Europe/Berlin. Defaults to UTC.
                    type: string
                required:
                - schedule
                type: object
              event:
                description: Fires the Trigger on an event in its namespace.
                properties:
                  batch:
                    description: Collects several events and fires once for all of them.
                    properties:
                      key:
                        description: >-
                          The batch key. Events with different keys are batched separately. May contain
                          ${…} expressions.
                        type: string
                      size:
                        description: The number of events at which the batch fires, from 1 to 10,000.
                        format: int32
                        maximum: 10000.0
                        minimum: 1.0
                        type: integer
                      timeout:
                        description: How long after its first event the batch fires, even if it is not full.
                        maxLength: 32
                        pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                        type: string
                    required:
                    - size
                    - timeout
                    type: object
                  debounce:
                    description: Fires once, with the last event, after events have stopped arriving.
                    properties:
                      key:
                        description: >-
                          The debounce key. Events with different keys are debounced separately. May
                          contain ${…} expressions.
                        type: string
                      max:
                        description: The maximum delay between the first event and firing.
                        maxLength: 32
                        pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                        type: string
                      period:
                        description: How long no event must arrive before the Trigger fires.
                        maxLength: 32
                        pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                        type: string
                    required:
                    - period
                    type: object
                  filter:
                    description: >-
                      A ${…} condition that the event must satisfy. It reads the event's data as
                      event.
                    type: string
                  name:
                    description: "The name of the event: dot-separated words of letters, digits, '_' and '-'. At most 200 characters."
                    type: string
                  webhook:
                    description: Also accepts the event over HTTP, in requests signed with HMAC-SHA256.
                    properties:
                      secretRef:
                        description: >-
                          The Secret value to use as the signing key. A Role in this namespace must allow
                          the operator to get the Secret.
                        properties:
                          key:
                            description: The key of the value in the Secret.
                            type: string
                          name:
                            description: The name of the Secret.
                            type: string
                        required:
                        - key
                        - name
                        type: object
                    required:
                    - secretRef
                    type: object
                required:
                - name
                type: object
              params:
                description: >-
                  The params of each Workflow created. Their strings may contain ${…} expressions
                  that read event, or events for a batch. For cron, event.time is the scheduled
                  time.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              paused:
                description: While true, scheduled times and events are skipped, and no Workflow is created.
                type: boolean
              template:
                description: The name of the WorkflowTemplate to run.
                maxLength: 253
                type: string
            required:
            - template
            type: object
            x-kubernetes-validations:
            - message: give exactly one of cron and event
              rule: has(self.cron) != has(self.event)
          status:
            default:
              observedGeneration: -1
            description: "The observed state of the Trigger: whether it is ready, and when it fired."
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
              lastFiredAt:
                description: The time at which the Trigger last fired.
                format: date-time
                type: string
              lastRun:
                description: The name of the Workflow that the Trigger created when it last fired.
                type: string
              message:
                description: >-
                  A human-readable explanation of why the Trigger is not ready, or else of why
                  the last event created no Workflow.
                type: string
              nextFireAt:
                description: The next scheduled time.
                format: date-time
                type: string
              observedGeneration:
                description: The generation of the spec that this status reflects.
                format: int64
                type: integer
              reason:
                description: "A machine-readable reason why the Trigger is not ready: InvalidSpec, TemplateNotFound or SecretUnreadable."
                type: string
              webhookPath:
                description: The path on the operator's Service to which webhook requests are sent with POST.
                type: string
            type: object
        required:
        - spec
        title: Trigger
        type: object
    served: true
    storage: true
    subresources:
      status: {}
