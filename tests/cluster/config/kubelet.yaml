apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: "unix://@SOCKET@"
authentication:
  x509: {clientCAFile: "@PKI@/ca.crt"}
clusterDomain: cluster.local
clusterDNS: ["@DNS@"]
resolvConf: ""
volumePluginDir: /var/lib/kubelet/volume-plugins

# A short lease lets the control plane tell a dead node in about 15 s.
nodeLeaseDurationSeconds: 10
nodeStatusUpdateFrequency: 2s
nodeStatusReportFrequency: 1m

# The node shares the host's kernel, memory and disk, and takes them as they are.
failCgroupV1: false
failSwapOn: false
cgroupDriver: cgroupfs
cgroupsPerQOS: false
enforceNodeAllocatable: []
makeIPTablesUtilChains: false
oomScoreAdj: 0
# How soon a volume that has passed its sizeLimit is noticed. The default is up to two minutes.
volumeStatsAggPeriod: 10s
evictionHard: {memory.available: 10Mi, nodefs.available: 10Mi}
# An image that was collected could never be pulled again.
imageGCHighThresholdPercent: 100
