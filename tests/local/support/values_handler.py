"""Tasks that take and return ordinary Python values. This handler needs pydantic and NumPy."""

from __future__ import annotations

import dataclasses
import datetime
import enum
import math
import uuid
from typing import Any

import numpy
import pydantic

import journal
import limpet


class Size(enum.Enum):
    SMALL = "small"


@dataclasses.dataclass
class Segment:
    start: float
    size: Size = Size.SMALL


class Box(pydantic.BaseModel):
    label: str = pydantic.Field(alias="Label")
    seen: datetime.date
    scores: dict[str, Any] = {}


circle: list = []
circle.append({"next": circle})
VALUES = {
    "ordinary": {
        "segments": [Segment(0.5)],
        "box": Box(Label="cat", seen=datetime.date(2030, 1, 2)),
        "at": datetime.datetime(2030, 1, 2, 3, 4, tzinfo=datetime.timezone.utc),
        "by": {uuid.UUID(int=1): Size.SMALL, Size.SMALL: 1},
    },
    "non-finite": {
        "metrics": {"auc": math.nan, "text": "NaN"},
        "logits": numpy.array([1, -math.inf], dtype=numpy.float32),
        "box": Box(Label="cat", seen=datetime.date(2030, 1, 2), scores={"top": math.inf}),
    },
    "bytes": {"pages": [{"scan image": b"\x89PNG"}]},
    "generator": [Segment(start=(number for number in ()))],
    "circle": circle,
    "tuple-key": {"pairs": {(1, 2): 3}},
}


@limpet.task
def give(ctx, kind):
    journal.note("step", run=ctx.run, step=ctx.step, kind=kind)
    return VALUES[kind]


@limpet.task(convert=True)
def take(ctx, segments: list[Segment], box: Box, at: datetime.datetime, by: dict[uuid.UUID, Size] | None = None):
    return [repr(segments), repr(box.seen), at.timestamp(), repr(by)]


@limpet.task
def take_as_it_is(ctx, at: datetime.datetime):
    return type(at).__name__


@limpet.task
def resume(ctx):
    if ctx.attempt == 1:
        ctx.checkpoint({"best": math.inf, "losses": [math.nan], "note": "NaN"})
        raise ValueError("once more")
    return repr(ctx.restore())


if __name__ == "__main__":
    limpet.serve()
