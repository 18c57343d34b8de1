"""One task's use of the model cache: it waits for room, and runs the loaders and unloaders."""

from __future__ import annotations

import contextlib
import contextvars
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Coroutine, Iterator
from typing import Any, Callable

from . import _loop, _processes
from ._cache import Cache, Entry, Request, State, Turn
from ._errors import Fatal, print_traceback
from ._interrupts import shield
from ._memory import free_memory

_POLL_SECONDS = 0.02

Load = Callable[[], Any]
Unload = Callable[[Any], object]

_loading_here: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("loading_here", default=())


class Lease:
    """The values that a task has asked for stay in the cache until `end`."""

    def __init__(self, cache: Cache, send: Callable[[dict[str, Any]], None]) -> None:
        self._cache = cache
        self._send = send
        self._awaited_keys: list[str] = []
        self._loads: list[Entry] = []
        self._has_ended = False
        self.usage: defaultdict[str, int] = defaultdict(int)

    def get(self, key: str, load: Load, unload: Unload | None) -> Any:
        """Return the value. On an event loop, with an async loader, return an awaitable of it."""
        if key in _loading_here.get():
            raise Fatal(f"the loader of {key!r} asks for its own key")
        is_on_loop = _loop.is_running_here()
        if is_on_loop and (_is_async(load) or self._cache.is_async(key)):
            return self._get_async(key, load, unload)

        # On a loop, a wait for room would block the very tasks that could free some.
        turn, entry = self._take_turn(Request(self, key, can_wait=not is_on_loop))
        if is_on_loop and entry.is_async:
            return self._get_async(key, load, unload)
        if turn is Turn.USE:
            return self._use(entry)
        with self._loading(entry):
            value = load()
            entry.is_async = isinstance(value, Coroutine)
            if not (entry.is_async and is_on_loop):
                return self._fill(entry, _loop.finish(value), unload)
        # Only the call could show that a loader such as `lambda: load(name)` is async. Its coroutine has not begun.
        value.close()
        return self._get_async(key, load, unload)

    def end(self, keep: int | None = None) -> None:
        """Let go of the values, and shrink the cache to its capacity, or to ``keep``."""
        self._has_ended = True
        for entry in self._loads:
            if entry.state is State.LOADING:
                self._cache.remove(entry)
        self._cache.release(self)
        while (surplus := self._cache.take_surplus(keep)) is not None:
            self._evict(surplus)

    def _ask(self, request: Request) -> tuple[Turn, Entry]:
        turn, entry = self._cache.ask(request)
        if turn is Turn.LOAD:
            # Noted at once, so that `end` frees the room even if the task is stopped before its loader starts.
            self._loads.append(entry)
        return turn, entry

    def _take_turn(self, request: Request) -> tuple[Turn, Entry]:
        """Evict and wait until the key can be used or loaded. On a loop, return at once if the load is async."""
        with contextlib.ExitStack() as waiting:
            while True:
                with shield():
                    turn, entry = self._ask(request)
                    if turn is Turn.EVICT:
                        self._evict(entry)
                if turn in (Turn.USE, Turn.LOAD):
                    return turn, entry
                if turn is Turn.WAIT:
                    self._note_wait(request, waiting)
                    if entry.is_async and not request.can_wait:
                        return turn, entry
                    with shield(), self._cache.changed:
                        self._cache.changed.wait(_POLL_SECONDS)

    async def _get_async(self, key: str, load: Load, unload: Unload | None) -> Any:
        turn, entry = await self._take_turn_async(Request(self, key, can_wait=True))
        if turn is Turn.USE:
            return self._use(entry)
        entry.is_async = True
        with self._loading(entry):
            value = load()
            if isinstance(value, Coroutine):
                value = await value
            return self._fill(entry, value, unload)

    async def _take_turn_async(self, request: Request) -> tuple[Turn, Entry]:
        import asyncio

        with contextlib.ExitStack() as waiting:
            while True:
                with shield():
                    turn, entry = self._ask(request)
                if turn in (Turn.USE, Turn.LOAD):
                    return turn, entry
                if turn is Turn.EVICT:
                    await asyncio.shield(asyncio.to_thread(self._evict, entry))
                else:
                    self._note_wait(request, waiting)
                    await asyncio.sleep(_POLL_SECONDS)

    def _note_wait(self, request: Request, waiting: contextlib.ExitStack) -> None:
        if request.key not in self._awaited_keys:
            waiting.enter_context(self._awaiting(request.key))
            waiting.callback(self._cache.withdraw, request)

    @contextlib.contextmanager
    def _awaiting(self, key: str) -> Iterator[None]:
        """Tell the agent which key holds the task up, so that a timeout can name it."""
        self._awaited_keys.append(key)
        try:
            self._send({"type": "loading", "key": key})
            yield
        finally:
            self._awaited_keys.remove(key)
            self._send({"type": "loading", "key": self._awaited_keys[-1] if self._awaited_keys else None})

    @contextlib.contextmanager
    def _loading(self, entry: Entry) -> Iterator[None]:
        """Surround a loader. If it does not fill the entry, the next task that asks may try."""
        began = time.monotonic()
        processes_before = _processes.descendants()
        outer_keys = _loading_here.set((*_loading_here.get(), entry.key))
        try:
            with self._awaiting(entry.key):
                yield
        finally:
            with shield():
                _loading_here.reset(outer_keys)
                if entry.state is State.LOADING:
                    # A loader's thread can outlast its cancellation, and the key must not load twice.
                    _loop.after_abandoned_calls(lambda: self._cache.remove(entry))
                else:
                    self.usage["load_ms"] += round((time.monotonic() - began) * 1000)
                    _processes.started_by_loaders.update(_processes.descendants() - processes_before)

    def _fill(self, entry: Entry, value: Any, unload: Unload | None) -> Any:
        with shield():
            self._cache.fill(entry, value, unload)
            self.usage["misses"] += 1
            if _is_future(value):
                value.add_done_callback(lambda future: self._drop_if_failed(entry, future))
        return self._hand_over(entry)

    def _drop_if_failed(self, entry: Entry, future: Any) -> None:
        if future.cancelled() or future.exception() is not None:
            self._cache.remove(entry)

    def _use(self, entry: Entry) -> Any:
        self.usage["hits"] += 1
        return self._hand_over(entry)

    def _hand_over(self, entry: Entry) -> Any:
        value = entry.value
        if self._has_ended:
            # A thread has outlived its task, and nothing would release the value later.
            self._cache.release(self)
        if _is_future(value) and _loop.is_running_here():
            # As from `run_in_executor`. All its users share it, so one that is stopped must not cancel it.
            return sys.modules["asyncio"].shield(value)
        return value

    def _evict(self, entry: Entry) -> None:
        self.usage["evictions"] += 1
        unloading = None
        with _reporting_errors():
            unloading = None if entry.unload is None else entry.unload(entry.value)
        if not isinstance(unloading, Coroutine):
            unloading = None
        entry.value = entry.unload = None
        entry.is_unloading_on_loop = unloading is not None

        def finish_eviction() -> None:
            with _reporting_errors():
                _loop.finish(unloading)
            free_memory()
            self._cache.remove(entry)

        if entry.is_unloading_on_loop and _loop.is_running_here():
            # The caller blocks the loop, and so cannot wait for this.
            threading.Thread(target=finish_eviction, daemon=True).start()
        else:
            finish_eviction()


@contextlib.contextmanager
def _reporting_errors() -> Iterator[None]:
    """For an unloader. The task that needs the room is not at fault."""
    try:
        yield
    except (Exception, SystemExit) as error:
        print_traceback(error)


def _is_async(load: Load) -> bool:
    import inspect

    return inspect.iscoroutinefunction(load)


def _is_future(value: object) -> bool:
    return issubclass(type(value), getattr(sys.modules.get("asyncio"), "Future", ()))
