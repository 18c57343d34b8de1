# shellcheck shell=sh
# Functions that every script step sources inside its pod. witness.py reads the files that they write.
set -e

# note WORD: appends a line about this attempt to the journal.
note() {
  echo "$1 $LIMPET_RUN $LIMPET_STEP $LIMPET_WORKER $LIMPET_NODE $(hostname) $LIMPET_REPLAY_MODE" >>/witness/journal
}

# Takes a lock that is held exactly as long as any of the step's processes lives. Witness.is_alive tests it.
show_life() {
  exec 9>"/witness/life.$LIMPET_RUN.$LIMPET_STEP.$(hostname)"
  flock --shared 9
}

# Waits until the test opens this step's gate, for every node or for this one.
wait_at_gate() {
  until [ -e "/witness/gate.$LIMPET_RUN.$LIMPET_STEP" ] || [ -e "/witness/gate.$LIMPET_RUN.$LIMPET_STEP.$LIMPET_NODE" ]; do
    sleep 0.2
  done
}
