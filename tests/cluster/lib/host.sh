# shellcheck shell=bash
# Checks that the host has what the cluster needs.

# Prints the first reason why no cluster can run here, if any. Missing programs do not count, since
# tools/install.sh can add them.
check_host() {
  local obstacle
  if [ "$(uname -s)" != Linux ]; then
    obstacle="this is not Linux"
  elif [ "$(id -u)" != 0 ]; then
    obstacle="not running as root"
  elif ! command -v dpkg-query >/dev/null; then
    obstacle="no dpkg: the nodes and images are made from Debian packages"
  elif ! unshare --net true 2>/dev/null; then
    obstacle="network namespaces cannot be created"
  elif ! unshare --mount --uts --ipc --cgroup --pid --fork true 2>/dev/null; then
    obstacle="mount, UTS, IPC, cgroup or PID namespaces cannot be created"
  elif [ ! -w /sys/fs/cgroup/cgroup.procs ] && [ ! -w /sys/fs/cgroup/memory/cgroup.procs ]; then
    obstacle="/sys/fs/cgroup is not writable"
  elif [ "$(stat --file-system --format %T /var/tmp)" = overlayfs ]; then
    obstacle="/var/tmp is on overlayfs, which cannot hold container file systems"
  else
    return 0
  fi
  echo "$obstacle"
  return 1
}

require_programs() {
  local program missing=()
  for program in etcd kube-{apiserver,controller-manager,scheduler,proxy} kubelet kubectl coredns \
    containerd containerd-shim-runc-v2 ctr runc ip nft openssl busybox /usr/bin/python3 /usr/lib/cni/ptp; do
    command -v "$program" >/dev/null || missing+=("$program")
  done
  [ ${#missing[@]} = 0 ] || fail "missing ${missing[*]}; run: tools/install.sh cluster"
}
