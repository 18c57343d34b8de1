# The image with the operator and the agent. Every node that runs workers needs it too.
image:
  # Required: no image is published. `make dist` builds one.
  repository: ""
  # Defaults to the chart's appVersion.
  tag: ""
  # Also applies to the container that copies the agent into each worker pod.
  pullPolicy: IfNotPresent

# For the chart's own pods, as [{name: SECRET}]. A WorkerPool's template names its own.
imagePullSecrets: []

crds:
  # Install and upgrade the CRDs with the release. Uninstalling keeps them either way.
  install: true

# `helm template` leaves out the hooks for uninstalling and testing, since kubectl would run them at once.
# Set this for a tool that renders the chart and understands hooks, such as Argo CD.
alwaysRenderHooks: false

# How many operators. One leads, and the others stand by. See values-ha.yaml.
replicas: 1
# The namespaces to serve, which must exist. Empty means all.
watchNamespaces: []
# When false, soft runs go to any matching worker and sticky keys count for nothing. Hard runs are unaffected.
softAffinity: true
# How long a node may be NotReady before its workers without pinned runs are replaced.
replaceLostWorkersAfter: 2m
# The operator's log filter, such as "debug" or "info,limpet_operator=debug".
logLevel: info,async_nats=warn

monitoring:
  # A ServiceMonitor, for the Prometheus operator.
  serviceMonitor: false
  # A PrometheusRule with alerts.
  alerts: false
  # A ConfigMap with a dashboard, labelled for Grafana's sidecar.
  dashboard: false
  # More labels on those three, such as the one that your Prometheus selects by.
  labels: {}

traces:
  # Where to send one trace for each run, as OTLP over HTTP, such as http://collector.otel:4318/v1/traces.
  url: ""
  # For an https URL: a ConfigMap whose ca.crt is the collector's CA.
  caConfigMap: ""

networkPolicies:
  # Let only the operator and worker pods reach NATS, and nobody reach the metrics.
  enabled: false
  # Peers, as in a NetworkPolicy's `from`, that may read the metrics.
  metricsFrom: []
  # Peers that may reach NATS to publish events.
  publishersFrom: []

# The operator's requests and limits. The uninstall Job and the test pod use these values too, down to podAnnotations.
resources:
  requests: {cpu: 100m, memory: 128Mi}
# Node labels that their pods require.
nodeSelector: {}
# Taints that they tolerate.
tolerations: []
# Their node and pod affinity.
affinity: {}
# Their priority class.
priorityClassName: ""
# The security context of their pods. Set a field to null to leave it out, as OpenShift needs for the three IDs.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
# That of their containers.
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
# Extra annotations on their pods. One that asks for a sidecar to be injected goes only on the operator's.
podAnnotations: {}
# More for the uninstall Job and the test pod only, such as sidecar.istio.io/inject: "false". They cannot end while a
# mesh's proxy runs beside them.
hookPodAnnotations: {}

# NATS holds the history of every run.
nats:
  # How many servers keep each stream: 1, 3 or 5. An upgrade cannot change it.
  replicas: 1
  # The room for step logs. The oldest leave first, and all after 7 days.
  logStorage: 1Gi
  # How long the certificate that the operator issues lasts: 10m or more. It is renewed after two thirds of that.
  certificateLifetime: 8760h
  # Servers of your own, set up as docs/operations.md says. With these, the values below `external` are unused.
  external:
    # Such as [tls://nats.example.svc:4222]. The operator and every worker pod must reach them.
    urls: []
    # In PEM, the CA of their certificate. Empty means that they use the one that the operator issues.
    ca: ""
  # Any image whose entrypoint is nats-server.
  image: nats:2.15.1
  # Write to the disk before acknowledging. Off is faster, but a power cut can then lose the last
  # two minutes of history, and steps may run again.
  syncAlways: true
  # The volume claim, which outlives the release. An upgrade cannot change its size or class.
  storage:
    # Its size.
    size: 10Gi
    # Its storage class. Empty means the cluster's default.
    className: ""
    # How much of it NATS may fill. Empty means 80% of size. Raise it after you have expanded the claim.
    # It must be above logStorage plus 256Mi for events.
    limit: ""
  # The server's requests and limits.
  resources:
    requests: {cpu: 100m, memory: 256Mi}
  # Node labels that it requires.
  nodeSelector: {}
  # Taints that it tolerates.
  tolerations: []
  # Its node and pod affinity.
  affinity: {}
  # Its priority class.
  priorityClassName: ""
  # The security context of its pod. Its user must be able to write to the volume.
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    fsGroup: 65532
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile: {type: RuntimeDefault}
  # That of its container.
  securityContext:
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities: {drop: [ALL]}
  # Extra annotations on its pod.
  podAnnotations: {}
