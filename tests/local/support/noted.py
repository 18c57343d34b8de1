"""A decorator for tasks that record their attempts in the journal."""

import functools
import json

import journal
import limpet

LONGEST_NOTED_VALUE = 10_000


def noted_task(function):
    """Registers a task, like `limpet.task`, that writes a "step" note at the start of each attempt."""

    @functools.wraps(function)
    def noted(ctx, *arguments, **keywords):
        value = keywords.get("value")
        journal.note(
            "step",
            run=ctx.run,
            step=ctx.step,
            attempt=ctx.attempt,
            round=ctx.round,
            value=value if len(json.dumps(value)) <= LONGEST_NOTED_VALUE else "left out",
            gpus=ctx.gpus,
            mode=ctx.replay_mode,
            lost=sorted(ctx.lost),
        )
        return function(ctx, *arguments, **keywords)

    return limpet.task(noted)
