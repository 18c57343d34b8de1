# High availability: two operator replicas and three NATS servers, which tolerates the failure of one of each.
# Choose this at installation, because the streams of a single NATS server cannot be converted to replicated streams.
replicas: 2
nats:
  replicas: 3
