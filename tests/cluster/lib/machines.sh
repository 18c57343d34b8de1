# shellcheck shell=bash disable=SC2154  # Settings come from common.sh.
# A machine is a process tree with namespaces and a cgroup of its own. It joins the cgroup before it
# starts anything, so the cgroup lists exactly the processes to kill when the machine stops.

# Records the path of the cluster's cgroup in each hierarchy, before any of them is created.
choose_cgroups() {
  local type mount parent
  findmnt --raw --noheadings --types cgroup,cgroup2 --output FSTYPE,TARGET | while read -r type mount; do
    # cgroup v2 gives no controllers to the children of a cgroup that holds processes.
    if [ "$type" = cgroup2 ]; then parent=$mount; else parent=$(own_cgroup "$mount"); fi
    echo "$parent/limpet-cluster-$cluster"
  done >"$state/cgroups"
}

own_cgroup() {
  awk -F: -v mount="$1" -v name="${1##*/}" \
    '$2 == name || $2 == "name=" name { path = $3 } END { print mount path }' /proc/self/cgroup
}

# cgroups_of MACHINE: prints the machine's existing cgroups. "" stands for the whole cluster.
cgroups_of() {
  local cgroup
  [ -e "$state/cgroups" ] || return 0
  while read -r cgroup; do
    if [ -d "$cgroup/$1" ]; then echo "$cgroup/$1"; fi
  done <"$state/cgroups"
}

create_cgroup() {
  local parent=${1%/*} setting
  [ ! -d "$1" ] || return 0
  mkdir "$1"
  if [ -e "$parent/cgroup.subtree_control" ]; then
    sed -E 's/[a-z_]+/+&/g' "$parent/cgroup.controllers" >"$parent/cgroup.subtree_control"
  elif [ -e "$parent/cpuset.cpus" ]; then
    # A cgroup v1 cpuset starts empty, and accepts no process until it has CPUs and memory nodes.
    for setting in cpuset.cpus cpuset.mems; do cat "$parent/$setting" >"$1/$setting"; done
  fi
}

# set_priority high|normal
set_priority() {
  local cgroup factor
  case $1 in
    high) factor=8 ;;
    normal) factor=1 ;;
    *) fail "the priority is high or normal, not '$1'" ;;
  esac
  for cgroup in $(cgroups_of ""); do
    # The weight is 100 by default in cgroup v2, and 1024 in cgroup v1.
    if [ -e "$cgroup/cpu.weight" ]; then echo $((100 * factor)) >"$cgroup/cpu.weight"; fi
    if [ -e "$cgroup/cpu.shares" ]; then echo $((1024 * factor)) >"$cgroup/cpu.shares"; fi
  done
}

# remove_cgroups MACHINE
remove_cgroups() {
  cgroups_of "$1" | xargs -I{} find {} -depth -type d -delete
}

processes_of() {
  local cgroup
  for cgroup in $(cgroups_of "$1"); do
    # A container's cgroup may vanish while it is being read.
    find "$cgroup" -name cgroup.procs -exec cat {} + 2>/dev/null || true
  done | sort -nu
}

is_running() { [ -n "$(processes_of "$1")" ]; }

# start_machine MACHINE COMMAND...: the command becomes the machine's first process.
start_machine() (
  local cgroup
  while read -r cgroup; do
    create_cgroup "$cgroup"
    create_cgroup "$cgroup/$1"
    echo "$BASHPID" >"$cgroup/$1/cgroup.procs"
  done <"$state/cgroups"
  cd /
  exec env -i PATH=/usr/bin:/bin "LIMPET_CLUSTER=$cluster" \
    nsenter --net="$(network_of "$1")" unshare --mount --uts --ipc --cgroup --pid \
    setsid --fork "${@:2}" </dev/null &>>"$state/logs/$1.log"
)

stop_machine() {
  wait_for 60 "the processes of $1 to end" kill_processes "$1"
  wait_for 10 "the cgroups of $1 to empty" remove_cgroups "$1"
}

# Kills the machine's processes. Succeeds only if there were none left, so that wait_for repeats it until then.
kill_processes() {
  local processes
  mapfile -t processes < <(processes_of "$1")
  [ ${#processes[@]} != 0 ] || return 0
  kill -KILL "${processes[@]}"
  return 1
}
