"""The exceptions that a task can raise or receive, and how a failure is shown."""

from __future__ import annotations

import os
import sys
import traceback
from types import FrameType

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
_MAX_MESSAGE_CHARS = 2000


class Cancelled(BaseException):
    """Raised inside a task that is cancelled or has timed out. ``except Exception`` lets it through."""

    __module__ = "limpet"


class Fatal(Exception):
    """Fail the step with no retry."""

    __module__ = "limpet"


class RetryAfter(Exception):
    """Fail the attempt, and have the next one start no sooner than ``seconds`` from now. It spends a retry."""

    __module__ = "limpet"

    def __init__(self, seconds: float, message: str = "") -> None:
        super().__init__(message or f"try again in {seconds} s")
        self.seconds = min(max(0.0, float(seconds)), 1e9)


def text_of(error: BaseException) -> str:
    """Return the exception's own text, cut short and safe to encode."""
    try:
        text = str(error)
    except Exception:
        return ""
    return text[:_MAX_MESSAGE_CHARS].encode(errors="replace").decode()


def describe(error: BaseException) -> str:
    """Return the exception as the last line of a traceback has it."""
    name, text = type(error).__name__, text_of(error)
    return f"{name}: {text}" if text else name


def chain_of(error: BaseException) -> list[BaseException]:
    """Return the exception, with those that led to it and those that it groups."""
    chain = [error]
    for link in chain:
        grouped = getattr(link, "exceptions", None)
        for other in link.__cause__, link.__context__, *(grouped if isinstance(grouped, tuple) else ()):
            if isinstance(other, BaseException) and not any(other is known for known in chain):
                chain.append(other)
    return chain


def frames_of(error: BaseException) -> list[FrameType]:
    """Return the frames that the exception's chain has passed through, other than this package's."""
    frames = [frame for link in chain_of(error) for frame, _ in traceback.walk_tb(link.__traceback__)]
    return [frame for frame in frames if not is_helper_file(frame.f_code.co_filename)]


def is_helper_file(path: str) -> bool:
    return path.startswith(_PACKAGE_FOLDER)


def print_traceback(error: BaseException) -> None:
    """Print the traceback without this package's frames, so that it starts at the user's code."""
    report = traceback.TracebackException.from_exception(error)
    parts = [report]
    for part in parts:
        part.stack[:] = [frame for frame in part.stack if not is_helper_file(frame.filename)]
        related = part.__cause__, part.__context__, *(getattr(part, "exceptions", None) or ())
        parts.extend(other for other in related if other is not None)
    sys.stderr.write("".join(report.format()))
