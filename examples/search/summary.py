"""Reads the output of `kubectl limpet run -o json`, and prints each run's time, query and answer."""

import json
import sys
from datetime import datetime


def parse_time(text: str) -> datetime:
    return datetime.fromisoformat(text.replace("Z", "+00:00"))


if __name__ == "__main__":
    loads = 0
    for run in json.load(sys.stdin)["items"]:
        steps = {step["name"]: step for step in run["status"]["steps"]}
        # Measured from the first step, to exclude the worker's startup and the wait for the other run.
        duration = parse_time(steps["search"]["finishedAt"]) - parse_time(steps["fetch"]["startedAt"])
        kind = "cold" if steps["index"]["output"]["loads"] > loads else "warm"
        loads = steps["index"]["output"]["loads"]
        query = run["spec"]["params"]["query"]
        best = steps["search"]["output"]["best"]
        print(f"{kind}: {duration.total_seconds() * 1000:4.0f} ms  {query:<30} -> {best}")
