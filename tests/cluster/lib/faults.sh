# shellcheck shell=bash disable=SC2154  # Settings come from common.sh.
# Faults that make a component unavailable for a while and preserve its state.

# Suspends a container with a signal. With the cgroup v1 freezer, `down` could not kill a frozen process.
# pause_container NODE ID
pause_container() { node_ctr "$1" tasks kill --signal SIGSTOP "$2"; }

# resume_container NODE ID
resume_container() { node_ctr "$1" tasks kill --signal SIGCONT "$2"; }

# Kills and restarts the API server, etcd, the controllers, the scheduler and DNS.
restart_control_plane() {
  stop_machine control-plane
  start_machine control-plane "$here/boot/control-plane.sh"
  wait_for 120 "the API server" kube get --raw /readyz
}
