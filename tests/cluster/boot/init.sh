# shellcheck shell=bash disable=SC2154  # Settings come from common.sh.
# Functions for the init process (PID 1) of every machine, that is, of the control plane and of each node.

# begin_boot MACHINE
begin_boot() {
  # The commands below would damage a real machine if they ran outside the cluster's namespaces.
  [ $$ = 1 ] || fail "only cluster.sh may run this, in namespaces of its own"
  machine=$1
  mount --no-mtab -t proc proc /proc
  echo "$machine" >/proc/sys/kernel/hostname
  # The daemons are Go programs, and dozens share a few cores. Limit each to one core, and collect garbage less often.
  export GOMAXPROCS=1 GOGC=400
}

# daemon PROGRAM ARGUMENT...: starts a program in the background, with a log file of its own.
daemon() {
  "$@" &>>"$state/logs/$machine.$1.log" &
}

# Halts the machine when any daemon exits, which is easier to notice than a machine that half works.
run_until_a_daemon_exits() {
  wait -n || true
  fail "a daemon of $machine exited; see $state/logs/$machine.*.log"
}
