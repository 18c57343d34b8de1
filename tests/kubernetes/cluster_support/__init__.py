"""Support code for the tests that run on a real Kubernetes cluster."""
