"""Tasks that use `ctx.cached`. A model notes its load, with all the models that are then in memory."""

import asyncio

import journal
import limpet
from noted import noted_task

resident = []


class Model:
    def __init__(self, name, after=None):
        self.name = name
        resident.append(name)
        journal.note("load", key=name, resident=sorted(resident))
        if after:
            journal.await_mark(after)

    def __del__(self):
        resident.remove(self.name)


def unload(model):
    journal.note("unload", key=model.name)
    if model.name == "broken":
        raise OSError("cannot unload")


@noted_task
def use(ctx, keys, load_after=None, between=None, until=None):
    models = []
    for key in keys:
        models.append(ctx.cached(key, lambda key=key: Model(key, load_after), unload=unload))
        journal.mark(f"{ctx.run}.has-{key}")
        if between:
            journal.await_mark(between)
    if until:
        journal.await_mark(until)
    return sorted(resident)


@noted_task
def sweep(ctx, keys):
    """Keeps a part of the first value throughout, and each of the others for a moment."""
    first, _ = ctx.cached("first", lambda: (Model("first"), object()))
    return [first.name, *(ctx.cached(key, lambda key=key: Model(key)).name for key in keys)]


async def load_later(key):
    await asyncio.sleep(0.2)
    return Model(key)


async def unload_later(model):
    await asyncio.sleep(0)
    unload(model)


@noted_task
async def use_later(ctx, key):
    model = await ctx.cached(key, lambda: load_later(key), unload=unload_later)
    await asyncio.sleep(0.05)
    return model.name


@noted_task
def use_async_loader(ctx, key):
    return ctx.cached(key, lambda: load_later(key), unload=unload_later).name


@noted_task
def fail_to_load(ctx, key):
    ctx.cached(key, lambda: 1 / 0)


if __name__ == "__main__":
    limpet.serve()
