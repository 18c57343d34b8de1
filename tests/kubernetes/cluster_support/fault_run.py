"""The fault run of the high-availability tests.

It starts waves of runs of every sticky mode and injects one fault during each wave. The witness records what the steps
actually did.
"""

import time
from collections import Counter
from collections.abc import Callable
from itertools import cycle

from .cluster import Object
from .manifests import pool, step, workflow
from .namespace import Namespace
from .replicas import Replicas, name_of
from .waiting import wait_for

NODES = ("cpu-a", "gpu-a", "gpu-b")
CUT_NODE = "gpu-b"
SLOTS = 2
# Maps each step to the steps that it depends on.
STEPS = {"first": "", "left": "first", "right": "first", "last": "left right"}
# Each step holds one of its worker's two locks while it runs. If both are taken, the worker is oversubscribed.
TAKE_A_SLOT = """
take() { exec 8>"/witness/slot.$LIMPET_WORKER.$1"; flock --nonblock 8; }
take 1 || take 2 || note oversubscribed
sleep 0.3
"""
LONG_RUNS = 5
LONG_ITEMS = 400


def long_run(name: str) -> Object:
    """Returns a Workflow in which each item appends its number to /witness/NAME and adds 20 kB to the history."""
    script = 'echo "$ITEM" >>"/witness/$LIMPET_RUN"; head -c 20000 /dev/zero | tr "\\0" x >"$LIMPET_OUTPUT"'
    each = {"name": "each", "forEach": list(range(LONG_ITEMS)), "parallelism": 1, "script": script}
    return workflow(name, "none", {**each, "env": {"ITEM": "${string(item)}"}})


class FaultRun:
    """Runs the waves and their faults. Each fault method also opens the gates of the current wave."""

    def __init__(self, namespace: Namespace, replicas: Replicas, is_long: bool) -> None:
        self.namespace = namespace
        self.witness = namespace.witness
        self.replicas = replicas
        self.cluster = replicas.cluster
        # The sticky mode of every run so far, by name. `_wave` holds the same for the current wave only.
        self.modes: dict[str, str] = {}
        self.faults: list[Callable[[], None]] = [
            self.kill_the_leader,
            self.kill_a_server,
            self.pause_the_leader,
            self.pause_a_server,
            self.restart_the_api_server,
            self.cut_a_node_off,
        ]
        if is_long:
            self.faults.append(self.restart_a_lagging_server_with_the_leader)
        self._wave: dict[str, str] = {}
        self._next_mode = cycle(["hard", "soft", "none"])

    def run(self, runs: int, rounds: int) -> dict[str, Object]:
        """Injects every fault `rounds` times, over `runs` runs in total. Returns the runs' final statuses."""
        self.namespace.start_pools(*(pool(node, node, slots=SLOTS) for node in NODES))
        faults = self.faults * rounds
        for number, fault in enumerate(faults, 1):
            self.replicas.wait_until_healthy()
            began = time.monotonic()
            runs_by_end_of_wave = runs * number // len(faults)
            self._start_wave(runs_by_end_of_wave - len(self.modes))
            fault()
            self._wait_for_wave()
            print(f"{fault.__name__}: the wave took {time.monotonic() - began:.0f} s")
        return self.namespace.wait_for_all_runs()

    def repeats(self) -> list[str]:
        """Returns the node of each attempt that was followed by another attempt of the same step."""
        starts = self.witness.starts()
        last = {(it.run, it.step): it for it in starts}
        return [it.node for it in starts if it is not last[it.run, it.step]]

    def most_hard_runs_on_a_worker(self) -> int:
        """Returns the highest number of hard runs that were bound to one worker at the same time.

        A hard run holds its worker from the start of its first step to the end of its last.
        """
        pinned = Counter[str]()
        most = 0
        for entry in self.witness.entries():
            if self.modes[entry.run] != "hard":
                continue
            if entry.moment == "start" and entry.step == "first":
                pinned[entry.worker] += 1
            elif entry.moment == "end" and entry.step == "last":
                pinned[entry.worker] -= 1
            most = max(most, pinned[entry.worker])
        return most

    def kill_the_leader(self) -> None:
        self.replicas.kill(self.replicas.leader())
        self._open_gates()

    def kill_a_server(self) -> None:
        self.replicas.kill(self.replicas.stream_leader("WORKFLOW_HISTORY"))
        self._open_gates()

    def pause_the_leader(self) -> None:
        leader = self.replicas.leader()
        with self.replicas.paused(leader):
            self._open_gates()
            self.replicas.wait_for_successor(leader)
            self._wait_for_a_start()
        self.replicas.wait_for_restart(leader)

    def pause_a_server(self) -> None:
        with self.replicas.paused(self.replicas.stream_leader("WORKFLOW_HISTORY")):
            self._open_gates()
            self._wait_for_wave()

    def restart_the_api_server(self) -> None:
        self._open_gates()
        self.cluster.control("restart-control-plane")

    def cut_a_node_off(self) -> None:
        """Disconnects a node until all runs but the hard ones have ended.

        The node hosts a worker, a NATS server and an operator.
        """
        self.cluster.disconnect(CUT_NODE)
        self._open_gates()
        self.namespace.wait_until("worker", f"{CUT_NODE}-0", phase="Lost")
        self._wait_for_wave(except_mode="hard")
        self.cluster.control("reconnect", CUT_NODE)

    def restart_a_lagging_server_with_the_leader(self) -> None:
        """Restarts the leader together with a NATS server that lags behind.

        The new leader recovers long histories while that server, which has only their beginnings, is catching up.
        """
        runs = [f"long-{len(self.modes)}-{number}" for number in range(LONG_RUNS)]
        self.namespace.apply(*map(long_run, runs))
        self._open_gates()
        self._wait_for_items(runs, LONG_ITEMS // 8)

        leading = name_of(self.replicas.stream_leader("WORKFLOW_HISTORY"))
        lagging = next(it for it in self.replicas.release.pods("nats") if name_of(it) != leading)
        leader = self.replicas.leader()
        with self.replicas.paused(lagging):
            self._wait_for_items(runs, LONG_ITEMS * 3 // 4)
            self.replicas.kill(lagging)
        # Stop the leader just as the server starts again.
        wait_for("the server to start", lambda: self.replicas.has_been_replaced(lagging))
        self.replicas.stop(leader)

        for run in runs:
            self.namespace.wait_for_success(run, limit=300)
            assert self.witness.lines(run) == [str(item) for item in range(LONG_ITEMS)]
        self.namespace.kubectl("delete", "workflows", *runs)

    def _wait_for_items(self, runs: list[str], count: int) -> None:
        wait_for(f"{count} items", lambda: max(len(self.witness.lines(run)) for run in runs) >= count, limit=300)

    def _start_wave(self, size: int) -> None:
        """Starts `size` runs, and returns once every slot is taken by a step that waits at its gate."""
        self._wave = {f"run-{len(self.modes) + number}": next(self._next_mode) for number in range(size)}
        self.modes |= self._wave
        steps = [step(name, TAKE_A_SLOT, after, gated=not after) for name, after in STEPS.items()]
        self.namespace.apply(*(workflow(name, mode, *steps) for name, mode in self._wave.items()))

        def running() -> int:
            return sum(it.run in self._wave for it in self.witness.starts(step="first"))

        wait_for("every slot to be taken", lambda: running() >= SLOTS * len(NODES))

    def _open_gates(self) -> None:
        for name in self._wave:
            self.witness.open_gate(name, "first")

    def _wait_for_a_start(self) -> None:
        before = len(self.witness.starts())
        wait_for("a step to start", lambda: len(self.witness.starts()) > before)

    def _wait_for_wave(self, except_mode: str = "") -> None:
        """Waits for the last step of each run in the wave, except for runs of the sticky mode `except_mode`."""
        awaited = {name for name, mode in self._wave.items() if mode != except_mode}

        def has_ended() -> bool:
            return {it.run for it in self.witness.ends(step="last")} >= awaited

        wait_for("the wave's last steps", has_ended, limit=180)
