"""A run of many short sequential steps. Their timestamps reveal any pause in dispatch and any repeated step."""

from itertools import pairwise

from .manifests import workflow
from .namespace import Namespace
from .waiting import wait_for

# All nodes share one kernel, so /proc/uptime is the same clock on each.
TICK = 'read now _ </proc/uptime; echo "$NUMBER $now" >>/witness/ticks; sleep 0.1'


class Ticker:
    """Starts the run, and reads the ticks that its steps write."""

    def __init__(self, namespace: Namespace) -> None:
        self._file = namespace.witness.folder / "ticks"
        self._file.touch()
        tick = {"name": "tick", "forEach": "${params.numbers}", "parallelism": 1, "script": TICK}
        tick["env"] = {"NUMBER": "${string(item)}"}
        namespace.apply(workflow("ticker", "hard", tick, params={"numbers": list(range(2000))}))
        self.wait_for_more()

    def wait_for_more(self, count: int = 10) -> None:
        wanted = len(self._ticks()) + count
        wait_for(f"{count} more steps to run", lambda: len(self._ticks()) >= wanted)

    def longest_pause(self) -> float:
        """Returns the longest time between two steps, in seconds. Also asserts that none was repeated or skipped."""
        numbers, times = zip(*self._ticks(), strict=True)
        assert numbers == tuple(range(len(numbers)))
        pause: float = max(later - earlier for earlier, later in pairwise(times))
        print(f"the longest pause in dispatch was {pause:.2f} s")
        return pause

    def _ticks(self) -> list[tuple[int, float]]:
        lines = self._file.read_text().split("\n")[:-1]
        return [(int(number), float(time)) for number, time in map(str.split, lines)]
