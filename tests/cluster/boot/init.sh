# shellcheck shell=bash disable=SC2154  # Settings come from common.sh.
# What the first process of every machine does.

# begin_boot MACHINE
begin_boot() {
  # What follows would wreck a real machine.
  [ $$ = 1 ] || fail "only cluster.sh may run this, in namespaces of its own"
  machine=$1
  mount --no-mtab -t proc proc /proc
  echo "$machine" >/proc/sys/kernel/hostname
  # The daemons are Go programs, and dozens share a few cores. So each takes one, and collects its garbage less often.
  export GOMAXPROCS=1 GOGC=400
}

# daemon PROGRAM ARGUMENT...
daemon() {
  "$@" &>>"$state/logs/$machine.$1.log" &
}

# A machine that has lost a daemon halts, which is easier to notice than one that half works.
run_until_a_daemon_exits() {
  wait -n || true
  fail "a daemon of $machine exited; see $state/logs/$machine.*.log"
}
