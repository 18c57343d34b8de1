"""The witness: a record of what the steps did, written by the steps themselves and independent of Limpet.

Every worker mounts one directory of this machine as /witness, and can reach it even while its node is disconnected.
Steps append to a journal there with the functions of witness.sh. A gated step also waits there for a file, its gate, so
that a test decides when the step ends.
"""

import shutil
from pathlib import Path
from typing import NamedTuple

from .cluster import Object, try_lock
from .waiting import wait_for


class Entry(NamedTuple):
    """One line of the journal. `moment` is "start", "end" or another word that a script passed to `note`."""

    moment: str
    run: str
    step: str
    worker: str
    node: str
    pod: str
    replay_mode: str


class Witness:
    """The directory that the workers of one namespace mount as /witness."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.journal = folder / "journal"
        folder.mkdir(parents=True)
        self.journal.touch()
        shutil.copy(Path(__file__).with_suffix(".sh"), folder)
        shutil.copytree(Path(__file__).parents[1] / "programs", folder / "programs")

    def mount_in(self, pod: Object) -> None:
        """Changes a pod's spec so that its first container mounts this directory as /witness."""
        pod["volumes"] = [{"name": "witness", "hostPath": {"path": str(self.folder), "type": "Directory"}}]
        pod["containers"][0]["volumeMounts"] = [{"name": "witness", "mountPath": "/witness"}]

    def lines(self, name: str) -> list[str]:
        """Returns the complete lines that steps have appended to /witness/NAME."""
        file = self.folder / name
        return file.read_text().split("\n")[:-1] if file.exists() else []

    def entries(self) -> list[Entry]:
        """Returns the starts and ends of all attempts, in the order in which they happened."""
        return [Entry(*line.split()) for line in self.lines(self.journal.name)]

    def starts(self, run: str | None = None, step: str | None = None) -> list[Entry]:
        return self._select("start", run, step)

    def ends(self, run: str | None = None, step: str | None = None) -> list[Entry]:
        return self._select("end", run, step)

    def steps(self, run: str) -> list[str]:
        """Returns the names of the run's steps in the order in which they started, once for each attempt."""
        return [entry.step for entry in self.starts(run)]

    def wait_for_start(self, run: str, step: str, times: int = 1) -> Entry:
        """Waits until a step has started this many times, and returns the entry of that start."""
        return wait_for(f"start {times} of {run}/{step}", lambda: self.starts(run, step)[times - 1 :])[0]

    def wait_for_end(self, run: str, step: str) -> Entry:
        return wait_for(f"the end of {run}/{step}", lambda: self.ends(run, step))[0]

    def open_gate(self, run: str, step: str, node: str | None = None) -> None:
        """Lets a gated step continue, on every node or only on the given one."""
        (self.folder / ".".join(filter(None, ["gate", run, step, node]))).touch()

    def is_alive(self, start: Entry) -> bool:
        """Returns whether any process of this attempt of a gated step is still running."""
        with (self.folder / f"life.{start.run}.{start.step}.{start.pod}").open() as life:
            return not try_lock(life)

    def _select(self, moment: str, run: str | None, step: str | None) -> list[Entry]:
        return [
            it for it in self.entries() if it.moment == moment and run in (None, it.run) and step in (None, it.step)
        ]
