# shellcheck shell=bash disable=SC2154  # Settings come from common.sh.
# A fixed set of PersistentVolumes, in place of a provisioner. Each serves one claim and is not reused.

create_volumes() {
  local node name
  {
    render storage-class.yaml
    for node in "${nodes[@]}"; do
      for name in "$node"-{1..4}; do
        # Kubernetes does not apply a pod's fsGroup to a hostPath volume.
        install -d -m 777 "$(disk_of "$node")/lib/volumes/$name"
        render volume.yaml "NAME=$name" "NODE=$node"
      done
    done
  } | kube create --filename - >/dev/null
}
