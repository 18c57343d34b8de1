"""The tasks of handler.py that exercise control flow, the task context and size limits."""

import asyncio
import hashlib
import os
import time

import journal
import limpet
from noted import noted_task


@noted_task
def occupy(ctx, value=None, seconds=0.0, mark=None):
    """Holds a slot for `seconds` and until `mark` is set. Its "end" note lets a test count how many ran at once."""
    time.sleep(seconds)
    if mark:
        journal.await_mark(mark)
    journal.note("end", run=ctx.run, step=ctx.step, value=value, gpus=ctx.gpus)
    return value


@noted_task
def fail_on(ctx, value, bad, length=1):
    if value in bad:
        raise ValueError(f"item {value} is bad" + "!" * length)
    return value


@noted_task
def give_up(ctx):
    raise limpet.Fatal("the file is not a PDF")


@noted_task
def be_throttled(ctx, seconds, times=1):
    if ctx.attempt <= times:
        raise limpet.RetryAfter(seconds)


@noted_task
def report(ctx):
    ctx.stream({"text": "first token"})
    ctx.stream("last token")
    ctx.progress(3, 8)
    journal.await_mark("seen")


@noted_task
def emit(ctx, name, events):
    for data in events:
        ctx.emit(name, data)


@noted_task
def serve_model(ctx, value, load_seconds, seconds):
    def load():
        journal.note("load", key=value)
        time.sleep(load_seconds)

    ctx.cached(value, load)
    time.sleep(seconds)


@noted_task
async def meet(ctx, value, count):
    """Waits until `count` of these tasks run at once. Returns the number of event loops that they run on."""
    arrived = ctx.cached("arrived", set)
    arrived.add((value, id(asyncio.get_running_loop())))
    print(f"{value} has arrived")
    while len(arrived) < count:
        await asyncio.sleep(0.01)
    return len({loop for _, loop in arrived})


@noted_task
async def doze(ctx):
    """Sleeps until it is cancelled, and then does asynchronous cleanup."""
    try:
        journal.note("dozing")
        await asyncio.sleep(journal.WAIT_LIMIT)
    finally:
        await asyncio.sleep(0.05)
        journal.note("tidied")


@noted_task
async def give_up_later(ctx):
    await asyncio.sleep(0)
    raise limpet.Fatal("no such session")


def text_of(size):
    """Returns text that does not repeat, so that chunks in the wrong order are detected."""
    return hashlib.shake_128(b"limpet").hexdigest((size + 1) // 2)[:size]


def nested(depth):
    value = 0
    for _ in range(depth):
        value = [value]
    return value


SHAPES = {"text": text_of, "list": lambda size: list(range(size)), "nested": nested}


@noted_task
def make(ctx, size, shape="text", to="output"):
    """Makes a value of this size and shape, and sends it to the output, a checkpoint, the stream or an event."""
    value = SHAPES[shape](size)
    if to == "output":
        return value
    senders = {"checkpoint": ctx.checkpoint, "stream": ctx.stream, "event": lambda data: ctx.emit("made", data)}
    return senders[to](value)


@noted_task
def is_intact(ctx, value, size, shape="text"):
    return value == SHAPES[shape](size)


@noted_task
def save_and_restore(ctx, size):
    if ctx.attempt == 1:
        ctx.checkpoint(text_of(size))
        raise ValueError("once more")
    return ctx.restore() == text_of(size)


@noted_task
def flood(ctx, mark):
    for _ in range(50_000):
        print("flood " * 100)
    journal.await_mark(mark)


@noted_task
def unsendable(ctx, kind):
    integers = {"huge": {"id": [2**100]}, "alone": 2**64, "negative": [0, -(2**63) - 1], "field": {"id": 2**64}}
    return {"surrogate": "\udce9", "bytes": b"\x89PNG", **integers}[kind]


@noted_task
def crash_often(ctx, times):
    """Crashes the handler `times` times. It counts in marks, since a restarted run resets its attempt numbers."""
    for crash in range(times):
        if not journal.is_marked(f"{ctx.run}.crash-{crash}"):
            journal.mark(f"{ctx.run}.crash-{crash}")
            os._exit(1)


leaked = []


@noted_task
def leak(ctx, mebibytes):
    leaked.append(b"x" * (mebibytes << 20))


@noted_task
def say(ctx, text, then=None, after=None):
    """Prints text without flushing it, and then waits or crashes if `then` says so."""
    if after:
        journal.await_mark(after)
    print(text, end="")
    journal.mark(f"{ctx.run}.said")
    if then == "wait":
        journal.await_mark("seen")
    if then == "crash" and ctx.attempt == 1:
        os._exit(1)


@noted_task
def fail_in_loader(ctx):
    ctx.cached("model", lambda: {}["weights"])


@noted_task
async def fail_later(ctx):
    await asyncio.sleep(0)
    return {}["weights"]
