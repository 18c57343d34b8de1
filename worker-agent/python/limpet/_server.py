"""Takes the agent's requests, and gives the tasks to the slots."""

from __future__ import annotations

import os
import queue
import threading
import time
import traceback
from functools import partial
from typing import Any, Callable, NoReturn

from . import _interrupts, _loop, _registry
from ._attempt import Attempt, failure_message
from ._cache import Cache
from ._channel import Channel
from ._damage import WorkingDirectory
from ._errors import print_traceback
from ._lease import Lease
from ._processes import SLOT_PREFIX

_PROTOCOL = 1
# Holds the socket that is taken, for the handler's children to see.
_SERVING = "LIMPET_SERVING"


def serve() -> None:
    """Run the setup functions, then serve the tasks until the worker ends. Call it last, on the main thread.

    It returns only in a child process that imports the handler again, as those of ``multiprocessing`` do.
    """
    path = os.environ.get("LIMPET_SOCKET")
    if path is None:
        raise SystemExit(
            "This is a Limpet handler. Name it in a WorkerPool, and try: kubectl limpet run --local -f FILE"
        )
    if os.environ.get(_SERVING) == path:
        return
    os.environ[_SERVING] = path
    try:
        for hook in _registry.setup_hooks:
            _loop.finish(hook())
    except Exception as error:
        print_traceback(error)
        raise SystemExit(1) from None
    _Server(path).serve()


class _Server:
    def __init__(self, path: str) -> None:
        self._channel = Channel(path)
        self._jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._attempts: dict[int, Attempt] = {}
        self._states: dict[str, dict[Any, Any]] = {}
        self._folder = WorkingDirectory()
        self._cache = Cache(int(os.environ["LIMPET_CACHE_KEYS"]), self._announce)
        os.register_at_fork(after_in_child=self._cache.forget_other_threads)

    def serve(self) -> NoReturn:
        """With one slot, tasks run on the main thread, which some libraries need. With several, none ever does."""
        supports = ["reset", "health"] if _registry.health_hooks else ["reset"]
        self._channel.send(
            {"type": "ready", "protocol": _PROTOCOL, "tasks": list(_registry.tasks), "supports": supports}
        )
        _start_thread("limpet-listen", self._listen)
        slots = int(os.environ["LIMPET_SLOTS"])
        if slots == 1:
            _or_exit(self._work)
        _interrupts.make_waits_interruptible()
        for slot in range(slots):
            _start_thread(f"{SLOT_PREFIX}{slot}", self._work)
        _idle()

    def _announce(self, keys: list[str]) -> None:
        self._channel.send({"type": "warm", "keys": keys})

    def _listen(self) -> None:
        for message in self._channel.receive():
            self._dispatch(message)

    def _dispatch(self, message: dict[str, Any]) -> None:
        kind = message["type"]
        if kind == "run":
            state_id = message["context"]["state_id"]
            state = {} if state_id is None else self._states.setdefault(state_id, {})
            self._attempts[message["id"]] = Attempt(message, self._channel, self._cache, state)
            self._jobs.put(partial(self._run, message["id"]))
        elif kind == "cancel" and (attempt := self._attempts.get(message["id"])):
            attempt.cancel()
        elif kind == "release":
            self._states.pop(message["state_id"], None)
        elif kind == "reset":
            self._jobs.put(partial(self._answer, message["id"], self._reset))
        elif kind == "health":
            threading.Thread(target=self._answer, args=(message["id"], _check_health), daemon=True).start()

    def _work(self) -> None:
        while True:
            self._jobs.get()()

    def _run(self, call_id: int) -> None:
        attempt = self._attempts[call_id]
        if threading.current_thread() is threading.main_thread():
            # Each time, since the last task may have taken the signal for itself.
            _interrupts.listen_for_signal()
        folder_before = self._folder.begin_task(attempt.workspace)
        attempt.run()
        self._folder.end_task(attempt.workspace, folder_before)
        del self._attempts[call_id]
        attempt.answer()

    def _answer(self, call_id: int, work: Callable[[], None]) -> None:
        try:
            work()
        except BaseException as error:
            self._channel.send({**failure_message(error), "id": call_id})
        else:
            self._channel.send({"type": "result", "id": call_id})

    def _reset(self) -> None:
        Lease(self._cache, lambda _: None).end(keep=0)
        for hook in _registry.reset_hooks:
            _loop.finish(hook())


def _check_health() -> None:
    for hook in _registry.health_hooks:
        verdict = _loop.finish(hook())
        if verdict is not None and not verdict:
            raise RuntimeError(f"{hook.__name__} returned {verdict!r}")


def _start_thread(name: str, work: Callable[[], None]) -> None:
    threading.Thread(target=_or_exit, args=(work,), name=name, daemon=True).start()


def _or_exit(work: Callable[[], None]) -> NoReturn:
    """End the process when the work ends: the agent is gone, or a slot is, and steps would wait for ever."""
    try:
        work()
    except Exception:
        traceback.print_exc()
    except SystemExit:
        # From the handler's own signal handler, which may count on `atexit`.
        if threading.current_thread() is threading.main_thread():
            raise
    os._exit(1)


def _idle() -> NoReturn:
    while True:
        try:
            time.sleep(3600)
        except Exception as error:
            # Signal handlers run here. PyTorch's raises when a DataLoader's worker dies, which its task learns too.
            print_traceback(error)
