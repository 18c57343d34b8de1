"""A handler whose model is slow to load and quick to use."""

import time

import limpet


class Model:
    """Simulates a model whose weights are on a GPU."""

    loads = 0

    def __init__(self, name: str) -> None:
        print(f"loading {name}, which takes 3 s")
        time.sleep(3)
        Model.loads += 1

    def encode(self, text: str) -> set[str]:
        return set(text.lower().split())


@limpet.task
def index(ctx: limpet.Context, model: str, file: str) -> dict[str, int]:
    encoder = ctx.cached(model, lambda: Model(model))  # kept across runs
    lines = (ctx.workspace / file).read_text().splitlines()  # left by an earlier step
    ctx.state["index"] = {line: encoder.encode(line) for line in lines}  # kept for this run
    return {"lines": len(lines), "loads": Model.loads}


@limpet.task
def search(ctx: limpet.Context, model: str, query: str) -> dict[str, object]:
    encoder = ctx.cached(model, lambda: Model(model))
    query_words = encoder.encode(query)
    best = max(ctx.state["index"], key=lambda line: len(ctx.state["index"][line] & query_words))
    return {"best": best, "loads": Model.loads}


limpet.serve()
