"""The handler of the cluster tests' pools. Its tasks record what they do in the witness's directory."""

import os
import signal
import threading
import time

import limpet

both_speakers = threading.Barrier(2)


def record(name, line):
    with open(f"/witness/{name}", "a") as file:
        file.write(f"{line}\n")


@limpet.task
def use(ctx, model, seconds=0):
    """Caches a stand-in for a model that takes `seconds` to load."""

    def load():
        record("loads", model)
        time.sleep(seconds)

    ctx.cached(model, load)
    ctx.state["model"] = model
    record("modes", ctx.replay_mode)


def square(ctx, number):
    """Records the size of each batch. One with a negative number waits for the test to open its step's gate."""
    record("batches", len(number))
    while min(number) < 0 and not os.path.exists(f"/witness/gate.{ctx.items[0].run}.{ctx.items[0].step}"):
        time.sleep(0.05)
    return [one * one for one in number]


# The upgrade test also runs this handler on a release that has no batches.
if hasattr(limpet, "batch"):
    limpet.batch(size=4)(square)


@limpet.task
def narrate(ctx, words):
    """Prints, streams and reports progress for each word."""
    for done, word in enumerate(words, 1):
        print(f"about to say {word}")
        ctx.stream({"word": word})
        ctx.progress(done, len(words))


@limpet.task
def chat(ctx, speaker):
    """Prints lines in two halves. Two of these tasks run together, so that their lines interleave."""
    for line in range(20):
        print(speaker, end=" ", flush=True)
        both_speakers.wait()
        print(line)


@limpet.task
def flood_and_stream(ctx):
    for _ in range(500):
        print("flood " * 2000)
    ctx.stream("after the flood")


@limpet.task
def announce(ctx, event, data, gated=False):
    """Emits an event. If `gated` is true, it first waits for the test to open the step's gate."""
    record("announcers", ctx.run)
    while gated and not os.path.exists(f"/witness/gate.{ctx.run}.{ctx.step}"):
        time.sleep(0.05)
    ctx.emit(event, data)


@limpet.task
def train(ctx, epochs, stall_after):
    """Saves a checkpoint after each epoch. The first attempt hangs after `stall_after` epochs."""
    for epoch in range(ctx.restore() or 0, epochs):
        record("epochs", epoch)
        ctx.checkpoint(epoch + 1)
        ctx.progress(epoch + 1, epochs)
        if epoch + 1 == stall_after:
            time.sleep(600)


@limpet.task
def crash_once(ctx):
    record("crash", time.time())
    if ctx.attempt == 1:
        os.kill(os.getpid(), signal.SIGKILL)


@limpet.task
def inflate(ctx, item, size, failing_every):
    """Returns the item padded to `size`. One item in every `failing_every` fails with a long error instead."""
    record("items", item)
    if item % failing_every == failing_every - 1:
        raise limpet.Fatal(f"item {item} is bad: {'why ' * 5000}")
    return str(item).ljust(size, ".")


@limpet.task
def reverse(ctx, text):
    return text[::-1]


limpet.serve()
