"""The journal, through which steps record what they did and synchronise with the test or with each other.

A note is a record: one line of JSON in $TEST_FOLDER/notes. Its `event` is "step" for the start of an attempt.
A mark is a flag to wait for: an empty file in $TEST_FOLDER/marks. Each "step" note sets the mark RUN.STEP.
"""

import json
import os
import time
from pathlib import Path

FOLDER = Path(os.environ["TEST_FOLDER"])
WAIT_LIMIT = 90
LONGEST_FILE_NAME = 255


def note(event, **fields):
    own = {"event": event, "worker": os.environ["LIMPET_WORKER"], "pid": os.getpid(), "time": time.time()}
    with (FOLDER / "notes").open("a") as notes:
        notes.write(json.dumps({**own, **fields}) + "\n")
    if event == "step":
        mark(f"{fields['run']}.{fields['step']}"[:LONGEST_FILE_NAME])


def mark(name):
    (FOLDER / "marks" / name).touch()


def is_marked(name):
    return (FOLDER / "marks" / name).exists()


def await_mark(name):
    deadline = time.monotonic() + WAIT_LIMIT
    while not is_marked(name):
        if time.monotonic() > deadline:
            raise TimeoutError(f"the mark {name} was never set")
        time.sleep(0.02)
