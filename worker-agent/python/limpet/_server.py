"""The handler's main loop, which receives the agent's requests and dispatches tasks to the slots.

A listener thread reads requests from the socket and queues the tasks. Each slot is a thread that takes tasks from that
queue and runs them one at a time, each as an `Attempt`. docs/handlers.md describes the protocol.
"""

from __future__ import annotations

import os
import queue
import threading
import time
import traceback
from functools import partial
from typing import Any, Callable, NoReturn

from . import _interrupts, _loop, _registry
from ._attempt import Attempt
from ._cache import Cache
from ._cache_client import CacheClient
from ._channel import Channel
from ._errors import failure_message, print_traceback
from ._isolation import WorkingDirectory
from ._processes import SLOT_THREAD_PREFIX
from ._task_call import States

_PROTOCOL_VERSION = 1
# This variable holds the path of the socket that is being served, so that child processes do not serve it too.
_SERVING_VARIABLE = "LIMPET_SERVING"


def serve() -> None:
    """Run the `setup` hooks, then serve the registered tasks until the worker shuts down.

    Call it on the main thread, after all tasks and hooks are registered. It returns only in a child process that
    imports the handler again, as those of ``multiprocessing`` do. It raises `SystemExit` if a setup hook fails, or if
    the process was not started by a Limpet worker.
    """
    socket_path = os.environ.get("LIMPET_SOCKET")
    if socket_path is None:
        raise SystemExit(
            "This is a Limpet handler, which must be started by a worker. Set it as a WorkerPool's handler.command, "
            "then run: kubectl limpet run --local -f FILE"
        )
    if os.environ.get(_SERVING_VARIABLE) == socket_path:
        return
    os.environ[_SERVING_VARIABLE] = socket_path
    try:
        for hook in _registry.setup_hooks:
            _loop.resolve(hook())
    except Exception as error:
        print_traceback(error)
        raise SystemExit(1) from None
    _Server(socket_path).serve()


class _Server:
    """Serves the agent's requests. It owns what outlives an attempt: the model cache and each run's ``ctx.state``."""

    def __init__(self, socket_path: str) -> None:
        self._channel = Channel(socket_path)
        self._work_queue: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._attempts: dict[int, Attempt] = {}
        self._states: States = {}
        self._working_directory = WorkingDirectory()
        self._cache = Cache(int(os.environ["LIMPET_CACHE_KEYS"]), self._send_warm_keys)
        os.register_at_fork(after_in_child=self._cache.reset_after_fork)

    def serve(self) -> NoReturn:
        """Send ``ready``, and serve requests until the process exits.

        With one slot, tasks run on the main thread, which some libraries require. With several slots, no task does.
        """
        supports = ["reset", "health"] if _registry.health_hooks else ["reset"]
        batches = {name: batched.settings for name, batched in _registry.batches.items()}
        served = {"tasks": list(_registry.tasks), "batches": batches, "supports": supports}
        self._channel.send({"type": "ready", "protocol": _PROTOCOL_VERSION, **served})
        _start_essential_thread("limpet-listen", self._listen)
        slots = int(os.environ["LIMPET_SLOTS"])
        if slots == 1:
            _run_then_exit(self._run_slot)
        _interrupts.make_waits_interruptible()
        for slot in range(slots):
            _start_essential_thread(f"{SLOT_THREAD_PREFIX}{slot}", self._run_slot)
        _sleep_forever()

    def _send_warm_keys(self, keys: list[str]) -> None:
        self._channel.send({"type": "warm", "keys": keys})

    def _listen(self) -> None:
        for message in self._channel.receive():
            self._dispatch(message)

    def _dispatch(self, message: dict[str, Any]) -> None:
        """Handle one request on the listener thread. Anything that may block is handed to another thread."""
        kind = message["type"]
        if kind in ("run", "batch"):
            self._attempts[message["id"]] = Attempt(message, self._channel, self._cache, self._states)
            self._work_queue.put(partial(self._run_attempt, message["id"]))
        elif kind == "cancel":
            attempt = self._attempts.get(message["id"])
            if attempt is not None:
                attempt.cancel()
        elif kind == "captured":
            self._release_checkpoint(message["id"])
        elif kind == "release":
            self._states.pop(message["state_id"], None)
        elif kind == "reset":
            self._work_queue.put(partial(self._run_and_reply, message["id"], self._reset))
        elif kind == "health":
            threading.Thread(target=self._run_and_reply, args=(message["id"], _check_health), daemon=True).start()

    def _release_checkpoint(self, item_id: int) -> None:
        # A copy, because the slots remove their attempts meanwhile.
        for attempt in list(self._attempts.values()):
            for item in attempt.items:
                if item.id == item_id and item.checkpoint_waiters is not None:
                    item.checkpoint_waiters.release_next()

    def _run_slot(self) -> None:
        while True:
            work = self._work_queue.get()
            work()

    def _run_attempt(self, request_id: int) -> None:
        attempt = self._attempts[request_id]
        if threading.current_thread() is threading.main_thread():
            # Installed before every task, because the previous task may have replaced the signal handler.
            _interrupts.install_signal_handler()
        directory_before = self._working_directory.begin_task(attempt.workspace)
        attempt.run()
        self._working_directory.end_task(attempt.workspace, directory_before)
        del self._attempts[request_id]
        attempt.send_result()

    def _run_and_reply(self, request_id: int, function: Callable[[], None]) -> None:
        """Call ``function``, and reply to the request with a result, or with an error if it raises."""
        try:
            function()
        except BaseException as error:
            self._channel.send({**failure_message(error), "id": request_id})
        else:
            self._channel.send({"type": "result", "id": request_id})

    def _reset(self) -> None:
        """Empty the model cache, and run the reset hooks."""
        CacheClient(self._cache, lambda _: None).close(max_entries=0)
        for hook in _registry.reset_hooks:
            _loop.resolve(hook())


def _check_health() -> None:
    """Run the health hooks, and raise if one raises or returns a false value other than None."""
    for hook in _registry.health_hooks:
        result = _loop.resolve(hook())
        if result is not None and not result:
            raise RuntimeError(f"{hook.__name__} returned {result!r}")


def _start_essential_thread(name: str, function: Callable[[], None]) -> None:
    """Start a thread that exits the process when it ends."""
    threading.Thread(target=_run_then_exit, args=(function,), name=name, daemon=True).start()


def _run_then_exit(function: Callable[[], None]) -> NoReturn:
    """Run the loop of the listener or a slot, and exit the process when it ends.

    It ends only if the agent has disconnected or the slot has crashed, and steps would then wait forever.
    """
    try:
        function()
    except Exception:
        traceback.print_exc()
    except SystemExit:
        # This comes from a signal handler in the user's code, which may rely on `atexit` hooks being run.
        if threading.current_thread() is threading.main_thread():
            raise
    os._exit(1)


def _sleep_forever() -> NoReturn:
    """Keep the main thread alive while the slots run on other threads."""
    while True:
        try:
            time.sleep(3600)
        except Exception as error:
            # Signal handlers run on this thread. PyTorch's raises when a DataLoader's worker dies. Logging that is
            # enough, because the task that uses the DataLoader gets an error of its own.
            print_traceback(error)
