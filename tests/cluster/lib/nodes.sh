# shellcheck shell=bash disable=SC2154  # Settings come from common.sh.
# Functions that boot nodes and inject faults into them.

gpus_per_node=2

require_node() {
  [ -n "$(node_number "$1")" ] || fail "there is no node '$1'; the nodes are: ${nodes[*]}"
}

require_power() {
  is_running "$1" || fail "node $1 is powered off"
}

boot_node() {
  mkdir -p "$(disk_of "$1")"/{lib,log}
  create_node_network "$1"
  start_machine "$1" "$root/tests/cluster/boot/node.sh" "$1"
}

wait_for_node() {
  # Check the kubelet itself first, because a short outage never shows in the Node's status.
  wait_for 90 "the kubelet of $1" kube get --raw "/api/v1/nodes/$1/proxy/healthz"
  wait_for 90 "node $1 to be Ready" is_ready "$1"
}

is_ready() {
  local facts
  facts=$(kube get node "$1" -o 'jsonpath={.status.conditions[?(@.type=="Ready")].status} {.spec.taints[*].key}') || return
  echo "$facts"
  [[ $facts == True* && $facts != */not-ready* && $facts != */unreachable* ]]
}

# Prints the path of a marker file in the kubelet's device plugin directory. If that directory is empty at boot, the
# kubelet treats the machine as new and sets its GPU count to zero. Pods that hold a GPU then fail permanently.
gpu_mark() { echo "$(disk_of "$1")/lib/kubelet/device-plugins/stand-in-gpus"; }

# Gives a node stand-in GPUs. The scheduler and the kubelet count an extended resource even with no device behind it.
add_gpus() {
  wait_for 90 "node $1 to register" kube patch node "$1" --subresource status --type merge \
    --patch "{\"status\": {\"capacity\": {\"nvidia.com/gpu\": \"$gpus_per_node\"}}}"
  wait_for 90 "the GPUs of $1" has_gpus "$1"
  install -D /dev/null "$(gpu_mark "$1")"
}

has_gpus() {
  [ "$(kube get node "$1" -o 'jsonpath={.status.allocatable.nvidia\.com/gpu}')" = "$gpus_per_node" ]
}

power_off() {
  # Remove the network link first, because a machine without power does not close its connections.
  remove_cable "$1"
  stop_machine "$1"
  remove_network "$1"
}

power_on() {
  if ! is_running "$1"; then
    power_off "$1" # Clears what is left of a node that halted by itself.
    boot_node "$1"
  fi
  reconnect "$1"
}

power_on_without_gpus() {
  ! is_running "$1" || fail "node $1 is already on"
  rm -rf "$(dirname "$(gpu_mark "$1")")"
  # The kubelet may admit its pods before it has zeroed the count itself.
  kube patch node "$1" --subresource status --type merge >/dev/null \
    --patch '{"status": {"capacity": {"nvidia.com/gpu": "0"}, "allocatable": {"nvidia.com/gpu": "0"}}}'
  power_on "$1"
}

# kill_container NODE ID
kill_container() { node_ctr "$1" tasks kill --signal SIGKILL "$2"; }

disconnect() {
  require_power "$1"
  set_cable "$1" down
}

reconnect() {
  require_power "$1"
  set_cable "$1" up
  wait_for_node "$1"
}
