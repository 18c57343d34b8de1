apiVersion: v2
name: limpet
description: A Kubernetes operator for sticky GPU workflows, whose steps all run on the same warm worker
type: application
version: 0.1.0
appVersion: "0.1.0"
keywords: [gpu, operator, workflows]
