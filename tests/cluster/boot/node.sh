#!/usr/bin/env bash
# The init process (PID 1) of a node. It starts containerd, the kubelet and kube-proxy. Usage: node.sh NAME
set -euo pipefail
# shellcheck source-path=SCRIPTDIR
{
  source "$(dirname "$0")/../lib/common.sh"
  source "$(dirname "$0")/init.sh"
}

node=$1
socket=$(containerd_socket "$node")

# Mounts the node's disk at /var/lib and /var/log. /run is a tmpfs, so it is lost when the node is powered off.
mount_disk() {
  mount --no-mtab -t tmpfs -o mode=755 tmpfs /run
  mount --bind "$(disk_of "$node")/lib" /var/lib
  mount --bind "$(disk_of "$node")/log" /var/log
}

# Mounts /sys again, so that it shows the node's own network devices, and its own cgroup as the root.
mount_sys() {
  local hierarchies type folder options
  hierarchies=$(findmnt --raw --noheadings --types cgroup,cgroup2 --output FSTYPE,TARGET,FS-OPTIONS)
  umount --lazy /sys
  mount -t sysfs sysfs /sys
  mount -t tmpfs -o mode=755 tmpfs /sys/fs/cgroup
  while read -r type folder options; do
    mkdir -p "$folder"
    mount -t "$type" -o "$options" "$type" "$folder"
  done <<<"$hierarchies"

  # cgroup v2 gives no controllers to the children of a cgroup that holds processes.
  if [ -e /sys/fs/cgroup/cgroup.procs ]; then
    mkdir /sys/fs/cgroup/system
    echo $$ >/sys/fs/cgroup/system/cgroup.procs
  fi
}

# Mounts copies over the kernel-wide sysctls that the kubelet sets, so that the host's values do not change.
shield_host_settings() {
  local setting
  for setting in vm/{overcommit_memory,panic_on_oom} kernel/{panic,panic_on_oops,keys/root_max{keys,bytes}}; do
    cat "/proc/sys/$setting" >"/run/node/${setting##*/}"
    mount --bind "/run/node/${setting##*/}" "/proc/sys/$setting"
  done
}

begin_boot "$node"
mount_disk
mount_sys
mkdir -p /run/node/cni
shield_host_settings
mount --make-rshared /

render cni.json "POD_RANGE=$(pod_range "$node")" >/run/node/cni/pods.conflist
rm -f "$socket"
major_version=$(containerd --version | awk '{ sub(/^v/, "", $3); print int($3) }')
daemon containerd --config "$config/containerd-$major_version.toml" --address "$socket"
wait_for 60 containerd test -S "$socket"

taints=
if [[ " ${gpu_nodes[*]} " == *" $node "* ]]; then taints=nvidia.com/gpu=present:NoSchedule; fi
render kubelet.yaml "PKI=$pki" "SOCKET=$socket" "DNS=$control_address" >/run/node/kubelet.yaml
daemon kubelet \
  --config /run/node/kubelet.yaml \
  --kubeconfig "$pki/$node.kubeconfig" \
  --node-ip "$(node_address "$node")" \
  --node-labels "$(grep -v '^#' "$config/$node.labels" | paste -sd,)" \
  ${taints:+--register-with-taints "$taints"}

# A limit of 0 leaves the size of the host's connection table alone.
daemon kube-proxy --kubeconfig "$pki/kube-proxy.kubeconfig" --proxy-mode nftables \
  --conntrack-max-per-core 0 --oom-score-adj 0

run_until_a_daemon_exits
