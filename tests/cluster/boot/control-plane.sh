#!/usr/bin/env bash
# The init process (PID 1) of the control plane. It starts etcd, the Kubernetes control plane and CoreDNS.
set -euo pipefail
# shellcheck source-path=SCRIPTDIR
{
  source "$(dirname "$0")/../lib/common.sh"
  source "$(dirname "$0")/init.sh"
}

begin_boot control-plane

# The data does not outlive the cluster, so etcd can skip fsync.
daemon etcd --data-dir "$state/etcd" --unsafe-no-fsync --log-level warn

daemon kube-apiserver \
  --etcd-servers http://127.0.0.1:2379 \
  --advertise-address "$control_address" \
  --service-cluster-ip-range "$service_range" \
  --tls-cert-file "$pki/kube-apiserver.crt" \
  --tls-private-key-file "$pki/kube-apiserver.key" \
  --client-ca-file "$pki/ca.crt" \
  --kubelet-client-certificate "$pki/kube-apiserver.crt" \
  --kubelet-client-key "$pki/kube-apiserver.key" \
  --kubelet-preferred-address-types InternalIP \
  --service-account-issuer https://kubernetes.default.svc \
  --service-account-key-file "$pki/service-accounts.key" \
  --service-account-signing-key-file "$pki/service-accounts.key" \
  --authorization-mode Node,RBAC \
  --enable-admission-plugins NodeRestriction,OwnerReferencesPermissionEnforcement \
  --default-not-ready-toleration-seconds 5 \
  --default-unreachable-toleration-seconds 5

wait_for 120 "the API server" kube get --raw /readyz

# By default only one node in ten seconds is tainted, which would delay a test's second fault.
daemon kube-controller-manager \
  --kubeconfig "$pki/kube-controller-manager.kubeconfig" \
  --leader-elect=false \
  --secure-port 0 \
  --use-service-account-credentials \
  --service-account-private-key-file "$pki/service-accounts.key" \
  --root-ca-file "$pki/ca.crt" \
  --flex-volume-plugin-dir "$state/volume-plugins" \
  --node-monitor-period 1s \
  --node-monitor-grace-period 15s \
  --node-eviction-rate 10

daemon kube-scheduler --kubeconfig "$pki/kube-scheduler.kubeconfig" --leader-elect=false --secure-port 0

render Corefile "ADDRESS=$control_address" "KUBECONFIG=$KUBECONFIG" >"$state/Corefile"
daemon coredns -conf "$state/Corefile"

run_until_a_daemon_exits
