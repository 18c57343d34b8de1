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
          A Trigger makes a Workflow from a template, on a schedule or when an event
          comes.
        properties:
          spec:
            description: When to make a Workflow, and from what. It has one of cron and event.
            properties:
              cron:
                description: Fires on a schedule.
                properties:
                  missed:
                    description: >-
                      Of the times that passed while no operator ran, fire the latest (the default)
                      or none.
                    enum:
                    - latest
                    - none
                    type: string
                  schedule:
                    description: >-
                      What a CronJob takes, such as "0 2 * * *", "@daily" or "@every 90m"; or six
                      fields, with seconds first.
                    type: string
                  timeZone:
                    description: An IANA name, such as Europe/Berlin. The default is UTC.
                    type: string
                required:
                - schedule
                type: object
              event:
                description: Fires on an event of this namespace.
                properties:
                  batch:
                    description: Fires once for several events.
                    properties:
                      key:
                        description: Events with different keys are gathered apart. It may hold ${…}.
                        type: string
                      size:
                        description: Fires at this many events.
                        format: int32
                        maximum: 10000.0
                        minimum: 1.0
                        type: integer
                      timeout:
                        description: Fires this long after the first event, however few have come.
                        maxLength: 32
                        pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                        type: string
                    required:
                    - size
                    - timeout
                    type: object
                  debounce:
                    description: Fires once, with the last event, when events have stopped coming.
                    properties:
                      key:
                        description: Events with different keys wait apart. It may hold ${…}.
                        type: string
                      max:
                        description: The longest wait from the first event.
                        maxLength: 32
                        pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                        type: string
                      period:
                        description: How long no event must have come.
                        maxLength: 32
                        pattern: ^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$
                        type: string
                    required:
                    - period
                    type: object
                  filter:
                    description: A ${…} condition on the event's data, which it reads as event.
                    type: string
                  name:
                    description: Words of letters, digits, '_' and '-', joined by dots.
                    type: string
                  webhook:
                    description: Also accepts this event over HTTP, signed with HMAC-SHA256.
                    properties:
                      secretRef:
                        description: The signing key. A Role of this namespace must let the operator get the Secret.
                        properties:
                          key:
                            description: The key of the value.
                            type: string
                          name:
                            description: The Secret's name.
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
                  The Workflow's params. Their strings may hold ${…} over event, or events for a
                  batch. For cron, event.time is the scheduled time.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              paused:
                description: While true, times and events pass without a run.
                type: boolean
              template:
                description: The WorkflowTemplate to run.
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
            description: Whether the Trigger works, and when it fired.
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
              lastFiredAt:
                description: When it last fired.
                format: date-time
                type: string
              lastRun:
                description: The Workflow that it made then.
                type: string
              message:
                description: The same for people, or else why the last event made no run.
                type: string
              nextFireAt:
                description: The schedule's next time.
                format: date-time
                type: string
              observedGeneration:
                description: The generation of the spec that this status reflects.
                format: int64
                type: integer
              reason:
                description: "What keeps it from working: InvalidSpec, TemplateNotFound or SecretUnreadable."
                type: string
              webhookPath:
                description: Where to POST its webhook, on the operator's Service.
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
