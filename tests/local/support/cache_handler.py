"""Tasks that use `ctx.cached`. Each load of a model writes a note that lists all the models then in memory."""

import asyncio

import journal
import limpet
from noted import noted_task

resident = []


class Model:
    """A stand-in for a model. It is in `resident` until it is freed. Its load waits for the mark `after`, if given."""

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
    """Loads each key, waiting for the mark `between` after each and `until` at the end. Returns the resident models."""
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
    """Holds a part of the first cached value throughout, and each of the other values only briefly."""
    first, _ = ctx.cached("first", lambda: (Model("first"), object()))
    return [first.name, *(ctx.cached(key, lambda key=key: Model(key)).name for key in keys)]


async def load_later(key):
    await asyncio.sleep(0.2)
    return Model(key)


async def unload_later(model):
    await asyncio.sleep(0.3)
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
async def use_at_once(ctx, key, after):
    """Calls a synchronous loader on the event loop."""
    while not journal.is_marked(after):
        await asyncio.sleep(0.01)
    return ctx.cached(key, lambda: Model(key)).name


@noted_task
def use_with_slow_unloader(ctx, key):
    async def unload_slowly(_):
        journal.mark("unloading")
        await asyncio.sleep(0.5)

    ctx.cached(key, lambda: Model(key), unload=unload_slowly)


@noted_task
async def load_on_thread(ctx, how):
    def load():
        return Model("a", after="go" if how == "executor" or ctx.attempt == 1 else None)

    if how == "executor":
        return (await ctx.cached("a", lambda: asyncio.get_running_loop().run_in_executor(None, load))).name
    return (await ctx.cached("a", lambda: asyncio.to_thread(load))).name


@noted_task
def fail_to_load(ctx, key):
    ctx.cached(key, lambda: 1 / 0)


if __name__ == "__main__":
    limpet.serve()
