# shellcheck shell=bash disable=SC2034  # The other files read these settings.
# The names, addresses and helpers that every other file uses.

fail() {
  echo "error: $*" >&2
  exit 1
}

cluster=${LIMPET_CLUSTER:-limpet}
# The name ends up in the path of a Unix socket, which must be short.
[[ $cluster =~ ^[a-z0-9][a-z0-9-]{0,31}$ ]] ||
  fail "LIMPET_CLUSTER must be up to 32 lower-case letters, digits and hyphens, not '$cluster'"

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../../.." && pwd)
config=$root/tests/cluster/config
state=/var/tmp/limpet-cluster-$cluster
pki=$state/pki

nodes=(cpu-a gpu-a gpu-b)
gpu_nodes=(gpu-a gpu-b)

# These addresses exist only in the cluster's own network namespaces, so every cluster can use them.
control_address=10.200.0.1 # Also in tests/kubernetes/cluster_support/cluster.py.
service_range=10.96.0.0/16
api_service_address=10.96.0.1

export PATH=$root/.tools/bin:$PATH:/usr/sbin:/sbin
export KUBECONFIG=$pki/admin.kubeconfig KUBECACHEDIR=$state/kubectl-cache

node_number() {
  local index
  for index in "${!nodes[@]}"; do
    if [ "${nodes[index]}" = "$1" ]; then echo $((index + 1)); fi
  done
}

node_address() { echo "10.200.0.1$(node_number "$1")"; }
pod_range() { echo "10.244.$(node_number "$1").0/24"; }
network_of() { echo "$state/networks/$1"; }
disk_of() { echo "$state/disks/$1"; }
containerd_socket() { echo "$(disk_of "$1")/containerd.sock"; }

# on_network MACHINE COMMAND...
on_network() { nsenter --net="$(network_of "$1")" -- "${@:2}"; }

kube() { NO_PROXY=$control_address on_network control-plane kubectl --request-timeout 10s "$@"; }

# node_ctr NODE ARGUMENT...
node_ctr() {
  CONTAINERD_SUPPRESS_DEPRECATION_WARNINGS=1 ctr --address "$(containerd_socket "$1")" \
    --namespace k8s.io --timeout 5m "${@:2}"
}

# wait_for SECONDS WHAT COMMAND...
wait_for() {
  local limit=$1 what=$2 deadline=$((SECONDS + $1)) output
  shift 2
  until output=$("$@" 2>&1); do
    [ "$SECONDS" -lt "$deadline" ] || fail "waited $limit s for $what${output:+: $output}"
    sleep 0.3
  done
}

# render FILE NAME=VALUE...: prints a file of config/ with each @NAME@ filled in.
render() {
  local text setting
  text=$(<"$config/$1")
  for setting in "${@:2}"; do
    text=${text//"@${setting%%=*}@"/"${setting#*=}"}
  done
  echo "$text"
}
