"""An agent that keeps its conversation in memory, and its finished tool calls in a checkpoint."""

from __future__ import annotations

import os

import limpet

TIDES = {"Dover": 6.7, "Brest": 7.9, "Cuxhaven": 3.4}


def look_up(port: str) -> float:
    """Simulates a tool call that is slow or costs money."""
    print(f"looking up {port}")
    return TIDES[port]


@limpet.task
def research(ctx: limpet.Context, ports: list[str], crash_after: int | None = None) -> dict[str, float]:
    """Looks up each port once, even across attempts. `crash_after` crashes the first attempt to demonstrate that."""
    facts: dict[str, float] = ctx.restore() or {}
    for port in ports:
        if port not in facts:
            facts[port] = look_up(port)
            ctx.checkpoint(facts)  # survives the loss of this process or this worker
        if ctx.attempt == 1 and len(facts) == crash_after:
            os._exit(1)
    return facts


@limpet.task
def brief(ctx: limpet.Context, facts: dict[str, float]) -> None:
    """Simulates filling a model's context, which is what makes the later turns fast."""
    ctx.state.update(facts=facts, questions=[])


@limpet.task
def answer(ctx: limpet.Context, question: str) -> dict[str, object]:
    """Answers one turn of the conversation from the facts and the earlier questions in `ctx.state`."""
    facts = ctx.state["facts"]
    questions = ctx.state["questions"]
    questions.append(question)
    # A question that names no port refers to the most recently named port.
    named_ports = (port for asked in reversed(questions) for port in facts if port in asked)
    port = next(named_ports, None)
    text = f"The tide at {port} reaches {facts[port]} m." if port else "Which port?"
    ctx.stream(text)
    return {"turn": len(questions), "answer": text, "done": "bye" in question.lower()}


if __name__ == "__main__":
    limpet.serve()
