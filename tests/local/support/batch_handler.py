"""Tasks that take batches. Each call writes a "call" note, and an item's value can say what the call does."""

import asyncio
import os
import time

import journal
import limpet

SIZE = int(os.environ.get("BATCH_SIZE", "4"))
WAIT = float(os.environ.get("BATCH_WAIT", "0"))


def note_call(ctx, model, values):
    runs = [item.run for item in ctx.items]
    attempts = [item.attempt for item in ctx.items]
    journal.note("call", model=model, values=values, runs=runs, attempts=attempts, gpus=ctx.gpus)


def result_for(item, model, value):
    if value == "refused" or (value == "flaky" and item.attempt == 1):
        return ValueError(f"{value} is no good")
    if value == "fatal":
        return limpet.Fatal("never again")
    if value == "shapeless":
        return object()
    return f"{model}:{value}"


@limpet.batch(size=SIZE, by=["model"], wait=WAIT)
def label(ctx, model, value):
    note_call(ctx, model, value)
    ctx.cached(model, lambda: journal.note("load", model=model))
    print(f"labelling {len(value)}")
    for one in map(str, value):
        if one.startswith("await "):
            journal.await_mark(one.removeprefix("await "))
    if "poison" in value:
        raise ValueError("poisoned")
    if "crash" in value:
        os._exit(3)
    if "assert" in value:
        raise RuntimeError("CUDA error: device-side assert triggered")
    if "huge" in value or (model == "large" and len(value) > 2):
        raise RuntimeError("CUDA out of memory. Tried to allocate 2.00 GiB")
    if "hang" in value:
        time.sleep(3600)
    return [result_for(item, model, one) for item, one in zip(ctx.items, value, strict=True)]


@limpet.batch(size=SIZE)
async def double(ctx, number, factor=2):
    journal.note("call", values=number)
    await asyncio.sleep(0.01)
    return (one * own for one, own in zip(number, factor, strict=True))


@limpet.batch(size=SIZE, by=["how"])
def miscount(ctx, how, value):
    return {"short": value[1:], "text": "x" * len(value), "nothing": None}[how]


@limpet.batch(size=SIZE)
def use_context(ctx, value):
    results = []
    for item, one in zip(ctx.items, value, strict=True):
        if item.restore() is None:
            item.checkpoint(f"after {one}")
            results.append(RuntimeError("once more"))
            continue
        item.state[item.step] = one
        item.stream(f"streamed {one}")
        (item.workspace / f"{one}.txt").write_text(f"{item.run} {item.restore()}")
        results.append(limpet.Artifact(f"{one}.txt"))
    return results


@limpet.batch(size=SIZE)
def read(ctx, file):
    journal.note("read", count=len(file))
    return [path.read_text() for path in file]


@limpet.batch(size=SIZE, by=["file"])
def pass_on(ctx, file, number):
    journal.note("call", values=number)
    return [{"file": file} if one % 2 else {"file": limpet.Artifact(file)} for one in number]


@limpet.batch(size=SIZE)
def overwrite(ctx, value):
    """Writes to the same paths in each call, and takes only two items."""
    if len(value) > 2:
        raise ValueError("too many")
    for position, one in enumerate(value):
        (ctx.items[position].workspace / f"{position}.txt").write_text(one * (4 << 20))
    return [limpet.Artifact(f"{position}.txt") for position in range(len(value))]


@limpet.task
def letters(ctx, files):
    return ["".join(set(file.read_text())) for file in files]


@limpet.batch(size=SIZE, wait=WAIT)
def remember(ctx, value):
    """Sets the same state in each call, and takes only one item."""
    journal.note("call", values=value)
    ctx.items[0].state["seen"] = True
    if len(value) > 1:
        raise ValueError("too many")
    return value


@limpet.task
def large_input(ctx, model):
    return {"model": model, "value": "." * (17 << 20)}


@limpet.batch(size=SIZE, by=["model"])
def model_of(ctx, model, value):
    return [model] * len(value)


@limpet.batch(size=SIZE)
def pad(ctx, number):
    return [str(one).ljust(300_000, ".") for one in number]


@limpet.batch(size=SIZE)
def misuse(ctx):
    return [ctx.state]


@limpet.task
def starts(ctx, texts):
    return [text.rstrip(".") for text in texts]


@limpet.task
def recall_state(ctx):
    return ctx.state


limpet.serve()
