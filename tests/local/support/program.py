#!/usr/bin/env python3
"""The programs that script steps can call. Each is a symbolic link in bin/ to this file."""

import fcntl
import os
import signal
import sys
import time

import journal


def note(event="step"):
    journal.note(
        event,
        run=os.environ["LIMPET_RUN"],
        step=os.environ["LIMPET_STEP"],
        attempt=int(os.environ["LIMPET_ATTEMPT"]),
        round=int(os.environ["LIMPET_ROUND"]),
        value=os.environ.get("VALUE"),
        gpus=os.environ.get("CUDA_VISIBLE_DEVICES"),
        mode=os.environ["LIMPET_REPLAY_MODE"],
        lost=sorted(filter(None, os.environ["LIMPET_LOST"].split(","))),
    )


def take_device():
    """Takes an exclusive lock that stands in for a GPU. Fails if another process holds it."""
    fcntl.flock(os.open(journal.FOLDER / "device", os.O_CREAT | os.O_RDWR), fcntl.LOCK_EX | fcntl.LOCK_NB)


def hog_device():
    """Leaves the device locked by an orphan process that has its own session and ignores SIGTERM."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    take_device()
    if os.fork() == 0:
        os.setsid()
        time.sleep(journal.WAIT_LIMIT)
    else:
        journal.note("hog")


PROGRAMS = {"note": note, "await": journal.await_mark, "take-device": take_device, "hog-device": hog_device}
PROGRAMS[os.path.basename(sys.argv[0])](*sys.argv[1:])
