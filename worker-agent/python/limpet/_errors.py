"""The exceptions that a task can raise or receive, and functions that inspect and format exceptions."""

from __future__ import annotations

import os
import re
import sys
import traceback
from types import FrameType
from typing import Any

_PACKAGE_DIRECTORY = os.path.dirname(__file__) + os.sep
_MAX_MESSAGE_CHARS = 2000
_MAIN_THREAD_HINT = (
    "; only a synchronous task in a pool with one slot, or a @limpet.setup hook, runs on the main thread"
)
# How Python, PyTorch, TensorFlow, JAX, ONNX Runtime and the CUDA libraries say that an allocation has failed.
_OUT_OF_MEMORY = re.compile(
    r"MemoryError|out.?of.?memory|resource.?exhausted|(failed to|can.?t|cannot) allocate|alloc_failed", re.IGNORECASE
)


class Cancelled(BaseException):
    """Raised inside a synchronous task when its step is cancelled or times out.

    It derives from `BaseException`, so ``except Exception`` does not catch it. Clean up in a ``finally`` block: if the
    task has not finished within 3 s, the handler is restarted. An async task gets ``asyncio.CancelledError`` instead.
    """

    __module__ = "limpet"


class Fatal(Exception):
    """Raise this in a task to fail the step without a retry, whatever its ``retry`` policy allows."""

    __module__ = "limpet"


class RetryAfter(Exception):
    """Raise this in a task to fail the attempt and delay the next one by at least ``seconds``.

    The step must have a ``retry`` policy, and the failure counts toward its limit. ``message`` describes the failure.
    """

    __module__ = "limpet"

    def __init__(self, seconds: float, message: str = "") -> None:
        super().__init__(message or f"try again in {seconds} s")
        self.seconds = min(max(0.0, float(seconds)), 1e9)


def exception_text(error: BaseException) -> str:
    """Return the exception's message, truncated and safe to encode as UTF-8."""
    try:
        text = str(error)
    except Exception:
        return ""
    return text[:_MAX_MESSAGE_CHARS].encode(errors="replace").decode()


def describe(error: BaseException) -> str:
    """Return the exception's type and message, as in the last line of a traceback."""
    name = type(error).__name__
    text = exception_text(error)
    return f"{name}: {text}" if text else name


def exception_chain(error: BaseException) -> list[BaseException]:
    """Return the exception with its causes, its contexts and the members of exception groups, recursively."""
    chain = [error]
    # The list grows while it is iterated.
    for exception in chain:
        grouped = getattr(exception, "exceptions", None)
        group_members = grouped if isinstance(grouped, tuple) else ()
        for other in exception.__cause__, exception.__context__, *group_members:
            if isinstance(other, BaseException) and not any(other is known for known in chain):
                chain.append(other)
    return chain


def user_frames(error: BaseException) -> list[FrameType]:
    """Return the frames in the tracebacks of the exception's chain, except for this package's own."""
    frames = [frame for exception in exception_chain(error) for frame, _ in traceback.walk_tb(exception.__traceback__)]
    return [frame for frame in frames if not is_helper_file(frame.f_code.co_filename)]


def is_helper_file(path: str) -> bool:
    return path.startswith(_PACKAGE_DIRECTORY)


def failure_message(error: BaseException) -> dict[str, Any]:
    """Return the protocol's ``error`` message for an exception, without the request's id."""
    message = describe(error)
    if isinstance(error, ValueError) and "only works in main thread" in message:
        message += _MAIN_THREAD_HINT
    return {
        "type": "error",
        "message": message,
        "fatal": isinstance(error, Fatal),
        "retry_after": error.seconds if isinstance(error, RetryAfter) else None,
        "out_of_memory": any(_OUT_OF_MEMORY.search(describe(exception)) for exception in exception_chain(error)),
    }


def print_traceback(error: BaseException) -> None:
    sys.stderr.write(format_traceback(error))


def format_traceback(error: BaseException) -> str:
    """Return the traceback without this package's frames, so that it starts at the user's code."""
    report = traceback.TracebackException.from_exception(error)
    parts = [report]
    for part in parts:
        part.stack[:] = [frame for frame in part.stack if not is_helper_file(frame.filename)]
        related = part.__cause__, part.__context__, *(getattr(part, "exceptions", None) or ())
        parts.extend(other for other in related if other is not None)
    return "".join(report.format()).encode(errors="backslashreplace").decode()
