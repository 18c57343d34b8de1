# shellcheck shell=bash disable=SC2154  # Settings come from common.sh.
# One network namespace per machine. The control plane's holds a bridge, and each node has a veth
# cable to it, named after the node. Nothing joins them to the host, so no packet can leave.

# Creates a machine's network namespace. Unlike `ip netns`, this keeps it in the state directory and not in /run/netns.
create_network() {
  mkdir -p "$state/networks"
  touch "$(network_of "$1")"
  unshare --net="$(network_of "$1")" sh -c 'ip link set lo up && echo 1 >/proc/sys/net/ipv4/ip_forward'
}

remove_network() {
  local network
  network=$(network_of "$1")
  if mountpoint -q "$network"; then umount --no-mtab --lazy "$network"; fi
  rm -f "$network"
}

# Hardware addresses are fixed, so that ARP caches stay right when a node comes or goes.
create_control_network() {
  local node
  create_network control-plane
  on_network control-plane ip -batch - <<COMMANDS
link add switch address 02:00:00:00:00:10 type bridge
address add $control_address/24 dev switch
link set switch up
COMMANDS
  for node in "${nodes[@]}"; do
    on_network control-plane ip route add "$(pod_range "$node")" via "$(node_address "$node")"
  done
}

create_node_network() {
  create_network "$1"
  on_network control-plane ip -batch - <<COMMANDS
link add $1 type veth peer name eth0 address 02:00:00:00:00:0$(node_number "$1") netns $(network_of "$1")
link set $1 master switch up
COMMANDS
  on_network "$1" ip -batch - <<COMMANDS
address add $(node_address "$1")/24 dev eth0
link set eth0 up
route add default via $control_address
COMMANDS
}

# set_cable NODE up|down
set_cable() { on_network control-plane ip link set "$1" "$2"; }

remove_cable() {
  if on_network control-plane ip link show "$1" &>/dev/null; then
    on_network control-plane ip link delete "$1"
  fi
}
