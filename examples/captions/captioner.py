"""A handler that simulates a captioning model and the people who label its results."""

import limpet


@limpet.task
def list_images(ctx: limpet.Context, folder: str) -> list[str]:
    (ctx.workspace / "scratch").mkdir(exist_ok=True)
    return [f"{folder}/{name}.jpg" for name in ("limpet", "seal", "crab", "gull", "kelp", "tide")]


@limpet.task
def caption(ctx: limpet.Context, path: str) -> str:
    return f"a photo of a {path.rpartition('/')[2].removesuffix('.jpg')}"


@limpet.task
def refine(ctx: limpet.Context) -> dict[str, float]:
    return {"score": round(0.72 + 0.1 * ctx.round, 2)}


@limpet.task
def request_labels(ctx: limpet.Context, batch: str) -> None:
    ctx.emit("labels.ready", {"batch": batch, "labels": 6})


if __name__ == "__main__":
    limpet.serve()
