#!/usr/bin/env bash
# A real three-node Kubernetes cluster made of Linux namespaces, with no container engine.
set -euo pipefail
shopt -s inherit_errexit 2>/dev/null || true # Older shells must still get as far as `check`.

usage() {
  cat <<'USAGE'
Usage: tests/cluster/cluster.sh COMMAND

  check                       succeed if a cluster can run here, or else say why not
  up                          start the cluster, with the nodes cpu-a, gpu-a and gpu-b
  down                        remove every trace of it
  exec COMMAND...             run a command on the cluster's network, with KUBECONFIG set
  load IMAGE.tar...           load image archives into every node
  tag IMAGE NAME              give a loaded image a second name on every node
  power-off NODE              cut a node's power: its memory goes, its disk stays
  power-on NODE               boot it again, and wait until it is Ready
  power-on-without-gpus NODE  the same, but its GPUs are late, so the pods that held one fail
  add-gpus NODE               let those GPUs appear
  disconnect NODE             pull a node's network cable: its pods keep running
  reconnect NODE              plug it in again, and wait until it is Ready
  kill-container NODE ID      send SIGKILL to a container
  pause-container NODE ID     stop its first process, which keeps its connections
  resume-container NODE ID    let that go on
  restart-control-plane       kill the API server and all beside it, and start them again
  priority high|normal        give it most of the CPU when others want some too, or an equal share

LIMPET_CLUSTER names the cluster (default: limpet), so that several can run side by side.
Its logs are in /var/tmp/limpet-cluster-NAME/logs.
USAGE
}

here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source-path=SCRIPTDIR
{
  source "$here/lib/common.sh"
  source "$here/lib/host.sh"
  source "$here/lib/credentials.sh"
  source "$here/lib/network.sh"
  source "$here/lib/machines.sh"
  source "$here/lib/nodes.sh"
  source "$here/lib/faults.sh"
  source "$here/lib/images.sh"
  source "$here/lib/storage.sh"
}

up() {
  local node obstacle
  obstacle=$(check_host) || fail "no cluster can run here: $obstacle"
  require_programs
  [ ! -e "$state" ] || fail "cluster '$cluster' already exists; remove it with: $0 down"
  mkdir -m 700 "$state" "$state/logs"
  trap 'echo "The logs are in $state/logs. Clean up with: $0 down" >&2' EXIT

  build_images
  issue_credentials
  choose_cgroups
  create_control_network
  start_machine control-plane "$here/boot/control-plane.sh"
  wait_for 120 "the API server" kube get --raw /readyz

  for node in "${nodes[@]}"; do boot_node "$node"; done
  load_images "$sandbox_archive" "$worker_archive"
  create_volumes
  for node in "${gpu_nodes[@]}"; do add_gpus "$node"; done
  for node in "${nodes[@]}"; do wait_for_node "$node"; done
  wait_for 60 "the default service account" kube get serviceaccount default

  trap - EXIT
  echo "cluster '$cluster' is up after $SECONDS s; try: $0 exec kubectl get nodes"
}

down() {
  local machine
  [ -d "$state" ] || return 0
  for machine in "${nodes[@]}" control-plane; do
    remove_network "$machine"
    stop_machine "$machine"
  done
  remove_cgroups ""
  rm -rf --one-file-system "$state"
}

run_inside() {
  # The host's proxy cannot be reached from the cluster's network.
  unset {http,https,all}_proxy {HTTP,HTTPS,ALL}_PROXY
  exec nsenter --net="$(network_of control-plane)" -- "$@"
}

require_cluster() {
  is_running control-plane || fail "cluster '$cluster' is not up; start it with: $0 up"
}

action=${1:-}
shift || true
case $action/$# in
  check/0) check_host ;;
  up/0 | down/0) "$action" ;;
  exec/[1-9]*)
    require_cluster
    run_inside "$@"
    ;;
  load/[1-9]*)
    require_cluster
    load_images "$@"
    ;;
  tag/2)
    require_cluster
    tag_image "$@"
    ;;
  power-off/1 | power-on/1 | power-on-without-gpus/1 | add-gpus/1 | disconnect/1 | reconnect/1 | kill-container/2 | \
    pause-container/2 | resume-container/2)
    require_node "$1"
    require_cluster
    "${action//-/_}" "$@"
    ;;
  restart-control-plane/0)
    require_cluster
    restart_control_plane
    ;;
  priority/1)
    require_cluster
    set_priority "$1"
    ;;
  help/0 | --help/0 | -h/0) usage ;;
  *)
    usage >&2
    exit 2
    ;;
esac
