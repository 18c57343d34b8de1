# The image that contains the operator and the agent. Every node that runs workers also needs it.
image:
  # Required, because no image is published. `make dist` builds one.
  repository: ""
  # Defaults to the chart's appVersion.
  tag: ""
  # Also applies to the container that copies the agent into each worker pod.
  pullPolicy: IfNotPresent

# Pull secrets for the chart's own pods, as [{name: SECRET}]. For workers, set them in the WorkerPool's pod template.
imagePullSecrets: []

crds:
  # Install and upgrade the CRDs with the release. Uninstalling never deletes them.
  install: true

# `helm template` omits the uninstall and test hooks, because `kubectl apply` would run them immediately.
# Set this for a tool that renders the chart and understands hooks, such as Argo CD.
alwaysRenderHooks: false

# The number of operator replicas. One is elected leader, and the others are standbys. See values-ha.yaml.
replicas: 1
# The namespaces to watch, which must already exist. Empty means all namespaces.
watchNamespaces: []
# If false, soft runs use any matching worker and sticky keys are ignored. Hard runs are unaffected.
softAffinity: true
# How long a node can be NotReady before its workers are replaced, unless runs are pinned to them.
replaceLostWorkersAfter: 2m
# The operator's log filter, such as "debug" or "info,limpet_operator=debug".
logLevel: info,async_nats=warn

monitoring:
  # Create a ServiceMonitor for the Prometheus operator.
  serviceMonitor: false
  # Create a PrometheusRule with alerts.
  alerts: false
  # Create a ConfigMap with a dashboard, labelled for Grafana's sidecar.
  dashboard: false
  # Extra labels for the ServiceMonitor, PrometheusRule and ConfigMap, such as the label that your Prometheus selects.
  labels: {}

traces:
  # The OTLP/HTTP endpoint that receives one trace per run, such as http://collector.otel:4318/v1/traces.
  url: ""
  # For an https URL, the name of a ConfigMap whose ca.crt is the collector's CA.
  caConfigMap: ""
  # The name of a Secret whose key `headers` holds the request headers, such as Authorization=Bearer%20abc,X-Tenant=ml.
  headersSecret: ""

networkPolicies:
  # Allow only the operator and worker pods to reach NATS, and block access to the metrics, except for the peers below.
  enabled: false
  # Peers that may scrape the metrics, in the format of a NetworkPolicy's `from`.
  metricsFrom: []
  # Peers that may connect to NATS to publish events.
  publishersFrom: []

# The values from `resources` to `podAnnotations` apply to the operator, the uninstall Job and the test pod.

# Resource requests and limits.
resources:
  requests: {cpu: 100m, memory: 128Mi}
# Node labels that the pods require.
nodeSelector: {}
# Tolerations for the pods.
tolerations: []
# Node and pod affinity for the pods.
affinity: {}
# The priority class of the pods.
priorityClassName: ""
# The pod security context. Set a field to null to omit it. OpenShift requires this for runAsUser, runAsGroup and fsGroup.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
# The container security context.
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
# Extra pod annotations. An annotation that requests sidecar injection is applied only to the operator's pods.
podAnnotations: {}
# Extra annotations for only the uninstall Job and the test pod, such as sidecar.istio.io/inject: "false". These pods
# cannot complete while a service mesh sidecar is running.
hookPodAnnotations: {}

# NATS stores the history of every run.
nats:
  # The number of servers that store each stream: 1, 3 or 5. It cannot be changed by an upgrade.
  replicas: 1
  # The space reserved for step logs. When it is full, the oldest logs are deleted first. All logs expire after 7 days.
  logStorage: 1Gi
  # The lifetime of the TLS certificates that the operator issues, at least 10m. They are renewed after two thirds of it.
  certificateLifetime: 8760h
  # External NATS servers, configured as described in docs/operations.md. If set, the values after `external` are ignored.
  external:
    # Server URLs, such as [tls://nats.example.svc:4222]. The operator and every worker pod must be able to reach them.
    urls: []
    # The CA of the servers' certificate, in PEM. Empty means that the servers use the certificate that the operator issues.
    ca: ""
  # The NATS image. It can be any image whose entrypoint is nats-server.
  image: nats:2.15.1
  # Sync each write to disk before acknowledging it. Disabling this lowers latency, but a power failure can then lose
  # the last two minutes of history, and steps may run again.
  syncAlways: true
  # The PersistentVolumeClaim, which is kept on uninstall. An upgrade cannot change its size or storage class.
  storage:
    # The size of the volume.
    size: 10Gi
    # The storage class. Empty means the cluster's default.
    className: ""
    # How much of the volume NATS may use. Empty means 80% of size. Raise it after you expand the claim.
    # It must be greater than logStorage plus 256Mi for events.
    limit: ""
  # Resource requests and limits for each NATS server.
  resources:
    requests: {cpu: 100m, memory: 256Mi}
  # Node labels that the NATS pods require.
  nodeSelector: {}
  # Tolerations for the NATS pods.
  tolerations: []
  # Node and pod affinity for the NATS pods.
  affinity: {}
  # The priority class of the NATS pods.
  priorityClassName: ""
  # The security context of the NATS pods. The user must be able to write to the volume.
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    fsGroup: 65532
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile: {type: RuntimeDefault}
  # The security context of the NATS container.
  securityContext:
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities: {drop: [ALL]}
  # Extra annotations for the NATS pods.
  podAnnotations: {}

# The artifact store holds files, saved workspaces and large values. See docs/files.md.
artifacts:
  # If false, there is no store and no volume for it. A step that needs the store then waits.
  enabled: true
  # The PersistentVolumeClaim, which is used unless bucket.url is set. It is kept on uninstall.
  storage:
    # The size of the volume. The store never holds more than this. Raise it to expand the claim.
    size: 10Gi
    # The storage class. Empty means nats.storage.className. An upgrade cannot change it.
    className: ""
  bucket:
    # s3://BUCKET/PREFIX, gs://BUCKET/PREFIX or az://CONTAINER/PREFIX. Each installation needs a prefix of its own.
    url: ""
    # Settings such as {region: eu-west-1} or {endpoint: "https://minio.example.com"}.
    options: {}
    # The name of a Secret whose keys become the store's environment, such as AWS_ACCESS_KEY_ID and
    # AWS_SECRET_ACCESS_KEY. Empty means workload identity.
    secret: ""
    # The CA of the bucket's certificate in PEM, if it is not a public one.
    ca: ""
  # The most that each namespace may store. Empty means no limit.
  quota: 1Ti
  # The quotas of particular namespaces, such as {training: 20Ti}.
  quotas: {}
  # How long content stays after its upload, even if nothing refers to it.
  keepUnreferenced: 1h
  # Annotations for the store's ServiceAccount, such as eks.amazonaws.com/role-arn.
  serviceAccountAnnotations: {}
  # Extra labels for the store's pod, such as azure.workload.identity/use: "true".
  podLabels: {}
  # Resource requests and limits. The store buffers up to 256Mi of content.
  resources:
    requests: {cpu: 100m, memory: 128Mi}
  # The values below default to those of NATS if both have a volume, and otherwise to those of the operator. So do the
  # security contexts.
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""
  podAnnotations: {}
