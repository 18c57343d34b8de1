"""One attempt's access to the model cache. It waits for capacity, and runs the loaders and unloaders."""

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
from ._cache import Action, Cache, Entry, Request, State
from ._errors import Fatal, print_traceback
from ._interrupts import shield
from ._memory import free_memory

_POLL_SECONDS = 0.02

Load = Callable[[], Any]
Unload = Callable[[Any], object]

_keys_being_loaded: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("keys_being_loaded", default=())
"""The keys whose loaders the current code is running inside, outermost first."""


class CacheClient:
    """Implements ``ctx.cached`` for one attempt. The values that it has requested stay in use until `close`."""

    def __init__(self, cache: Cache, send: Callable[[dict[str, Any]], None]) -> None:
        self._cache = cache
        self._send = send
        self._awaited_keys: list[str] = []
        self._reserved_entries: list[Entry] = []
        self._is_closed = False
        self.usage: defaultdict[str, int] = defaultdict(int)
        """The counters for the ``usage`` field of the attempt's result."""

    def get(self, key: str, load: Load, unload: Unload | None) -> Any:
        """Return the key's value, loading it on a miss. On an event loop, with an async loader, return an awaitable."""
        if key in _keys_being_loaded.get():
            raise Fatal(f"the loader of {key!r} calls ctx.cached with its own key")
        is_on_loop = _loop.is_running_here()
        if is_on_loop and (_is_coroutine_function(load) or self._cache.has_async_loader(key)):
            return self._get_async(key, load, unload)

        # On an event loop, waiting for capacity would block the tasks that could free some.
        action, entry = self._acquire(Request(self, key, can_wait=not is_on_loop))
        if is_on_loop and entry.has_async_loader:
            return self._get_async(key, load, unload)
        if action is Action.USE:
            return self._handle_hit(entry)
        with self._track_load(entry):
            value = load()
            entry.has_async_loader = isinstance(value, Coroutine)
            if not (entry.has_async_loader and is_on_loop):
                return self._store(entry, _loop.resolve(value), unload)
        # A loader such as `lambda: load(name)` turns out to be async only when it is called. Its coroutine has not
        # started, so it is safe to discard it and start over.
        value.close()
        return self._get_async(key, load, unload)

    def close(self, max_entries: int | None = None) -> None:
        """Release this client's values, and shrink the cache to ``max_entries`` (by default its capacity)."""
        self._is_closed = True
        for entry in self._reserved_entries:
            if entry.state is State.LOADING:
                self._cache.remove(entry)
        self._cache.release(self)
        while True:
            surplus = self._cache.take_surplus(max_entries)
            if surplus is None:
                return
            self._evict(surplus)

    def _submit(self, request: Request) -> tuple[Action, Entry]:
        action, entry = self._cache.submit(request)
        if action is Action.LOAD:
            # Recorded at once, so that `close` removes the entry even if the task is stopped before its loader starts.
            self._reserved_entries.append(entry)
        return action, entry

    def _acquire(self, request: Request) -> tuple[Action, Entry]:
        """Evict and wait until the key can be used or loaded.

        On an event loop, return `Action.WAIT` instead of waiting for an async loader, which needs that loop.
        """
        with contextlib.ExitStack() as on_exit:
            while True:
                with shield():
                    action, entry = self._submit(request)
                    if action is Action.EVICT:
                        self._evict(entry)
                if action in (Action.USE, Action.LOAD):
                    return action, entry
                if action is Action.WAIT:
                    self._begin_wait(request, on_exit)
                    if entry.has_async_loader and not request.can_wait:
                        return action, entry
                    with shield(), self._cache.changed:
                        self._cache.changed.wait(_POLL_SECONDS)

    async def _get_async(self, key: str, load: Load, unload: Unload | None) -> Any:
        action, entry = await self._acquire_async(Request(self, key, can_wait=True))
        if action is Action.USE:
            return self._handle_hit(entry)
        entry.has_async_loader = True
        with self._track_load(entry):
            value = load()
            if isinstance(value, Coroutine):
                value = await value
            return self._store(entry, value, unload)

    async def _acquire_async(self, request: Request) -> tuple[Action, Entry]:
        """Evict and wait until the key can be used or loaded, without blocking the event loop."""
        import asyncio

        with contextlib.ExitStack() as on_exit:
            while True:
                with shield():
                    action, entry = self._submit(request)
                if action in (Action.USE, Action.LOAD):
                    return action, entry
                if action is Action.EVICT:
                    await asyncio.shield(asyncio.to_thread(self._evict, entry))
                else:
                    self._begin_wait(request, on_exit)
                    await asyncio.sleep(_POLL_SECONDS)

    def _begin_wait(self, request: Request, on_exit: contextlib.ExitStack) -> None:
        """Report the wait to the agent if it is new, and arrange to withdraw the request when ``on_exit`` closes."""
        if request.key not in self._awaited_keys:
            on_exit.enter_context(self._report_awaited_key(request.key))
            on_exit.callback(self._cache.withdraw, request)

    @contextlib.contextmanager
    def _report_awaited_key(self, key: str) -> Iterator[None]:
        """Tell the agent which key the task is waiting for during the block, so that a timeout message can name it."""
        self._awaited_keys.append(key)
        try:
            self._send({"type": "loading", "key": key})
            yield
        finally:
            self._awaited_keys.remove(key)
            self._send({"type": "loading", "key": self._awaited_keys[-1] if self._awaited_keys else None})

    @contextlib.contextmanager
    def _track_load(self, entry: Entry) -> Iterator[None]:
        """Wrap the call of a loader, and record its duration and the processes that it starts.

        If the block stores no value, the entry is removed, so that the next request for the key can try again.
        """
        started_at = time.monotonic()
        processes_before = _processes.descendants()
        reset_token = _keys_being_loaded.set((*_keys_being_loaded.get(), entry.key))
        try:
            with self._report_awaited_key(entry.key):
                yield
        finally:
            with shield():
                _keys_being_loaded.reset(reset_token)
                if entry.state is State.LOADING:
                    # A cancelled loader's thread may still be running, and the key must not be loaded twice at once.
                    _loop.run_after_abandoned_calls(lambda: self._cache.remove(entry))
                else:
                    self.usage["load_ms"] += round((time.monotonic() - started_at) * 1000)
                    _processes.started_by_loaders.update(_processes.descendants() - processes_before)

    def _store(self, entry: Entry, value: Any, unload: Unload | None) -> Any:
        """Store a loaded value, count the miss, and return the value for the task."""
        with shield():
            self._cache.store(entry, value, unload)
            self.usage["misses"] += 1
            if _is_future(value):
                value.add_done_callback(lambda future: self._remove_if_failed(entry, future))
        return self._deliver(entry)

    def _remove_if_failed(self, entry: Entry, future: Any) -> None:
        if future.cancelled() or future.exception() is not None:
            self._cache.remove(entry)

    def _handle_hit(self, entry: Entry) -> Any:
        self.usage["hits"] += 1
        return self._deliver(entry)

    def _deliver(self, entry: Entry) -> Any:
        """Return the entry's value as the task should receive it. A closed client also releases the value again."""
        value = entry.value
        if self._is_closed:
            # The caller is a thread that has outlived its task, so nothing would release the value later.
            self._cache.release(self)
        if _is_future(value) and _loop.is_running_here():
            # The loader returned a future, for example from `run_in_executor`. All the key's clients share it, so
            # stopping one task must not cancel it.
            return sys.modules["asyncio"].shield(value)
        return value

    def _evict(self, entry: Entry) -> None:
        """Run the entry's unloader, free its memory, and remove it from the cache."""
        self.usage["evictions"] += 1
        pending_unload = None
        with _log_unloader_errors():
            if entry.unload is not None:
                pending_unload = entry.unload(entry.value)
        if not isinstance(pending_unload, Coroutine):
            pending_unload = None
        entry.value = None
        entry.unload = None
        entry.is_unloading_on_loop = pending_unload is not None

        def finish_eviction() -> None:
            with _log_unloader_errors():
                _loop.resolve(pending_unload)
            free_memory()
            self._cache.remove(entry)

        if entry.is_unloading_on_loop and _loop.is_running_here():
            # The caller is blocking the event loop, so it cannot wait for an async unloader.
            threading.Thread(target=finish_eviction, daemon=True).start()
        else:
            finish_eviction()


@contextlib.contextmanager
def _log_unloader_errors() -> Iterator[None]:
    """Log and suppress an unloader's exception, because the task that caused the eviction is not at fault."""
    try:
        yield
    except (Exception, SystemExit) as error:
        print_traceback(error)


def _is_coroutine_function(load: Load) -> bool:
    import inspect

    return inspect.iscoroutinefunction(load)


def _is_future(value: object) -> bool:
    """Return whether the value is an asyncio future, without importing asyncio."""
    return issubclass(type(value), getattr(sys.modules.get("asyncio"), "Future", ()))
