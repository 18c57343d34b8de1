"""The handler of the benchmarks. Hand-offs are timed here, from one task's end to the next one's start."""

import time
from pathlib import Path

import limpet

ITEM_SECONDS = 0.01


@limpet.task
def nothing(ctx: limpet.Context) -> None:
    pass


@limpet.task
def stamp(ctx: limpet.Context, save_to: str = "") -> None:
    began = time.perf_counter()
    if "ended" in ctx.state:
        ctx.state.setdefault("gaps", []).append(began - ctx.state["ended"])
    if save_to:
        Path(save_to).write_text("\n".join(map(str, ctx.state["gaps"])))
    ctx.state["ended"] = time.perf_counter()


@limpet.task
def infer(ctx: limpet.Context, model: str, seconds: float, log: str) -> None:
    def load() -> None:
        with open(log, "a") as file:
            file.write(f"{model}\n")
        time.sleep(20 * seconds)

    ctx.cached(model, load)
    time.sleep(seconds)


@limpet.task
def item(ctx: limpet.Context) -> None:
    time.sleep(ITEM_SECONDS)


@limpet.batch(size=64)
def items(ctx: limpet.BatchContext) -> list[None]:
    time.sleep(ITEM_SECONDS)
    return [None] * len(ctx.items)


@limpet.task
def note_delay(ctx: limpet.Context, since: float, log: str) -> None:
    delay = time.time() - since
    with open(log, "a") as file:
        file.write(f"{delay}\n")


@limpet.task
def describe(ctx: limpet.Context) -> dict[str, object]:
    return {"run": ctx.run, "label": "invoice", "score": 0.93, "summary": "x" * 200}


@limpet.task
def text(ctx: limpet.Context, item: int, size: int) -> str:
    return str(item).ljust(size, ".")


@limpet.task
def expect(ctx: limpet.Context, texts: list[str], size: int) -> None:
    if sum(map(len, texts)) != size:
        raise limpet.Fatal("the texts did not arrive whole")


limpet.serve()
