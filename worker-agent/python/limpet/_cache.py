"""The bookkeeping of the model cache: which keys are loaded, who uses them, and who may load next."""

from __future__ import annotations

import enum
import itertools
import sys
import threading
from collections import OrderedDict
from typing import Any, Callable


class State(enum.Enum):
    LOADING = enum.auto()
    LOADED = enum.auto()
    UNLOADING = enum.auto()


class Turn(enum.Enum):
    """What a task that asks for a key must do next."""

    USE = enum.auto()
    LOAD = enum.auto()
    EVICT = enum.auto()
    WAIT = enum.auto()


class Entry:
    def __init__(self, key: str) -> None:
        self.key = key
        self.state = State.LOADING
        self.value: Any = None
        self.unload: Callable[[Any], object] | None = None
        self.is_async = False
        self.is_unloading_on_loop = False
        self.users: dict[object, int] = {}
        """The tasks that use or load it, each with the ticket of its first request."""

    def is_let_go_by(self, user: object) -> bool:
        """Whether only this task has asked for the value, and it no longer refers to it, or to a part of a tuple.

        A value with an unloader, such as a server, can be in use with no reference to it.
        """
        if self.state is not State.LOADED or self.users.keys() != {user} or self.unload is not None:
            return False
        # One reference is the holder's, and one is the argument of `getrefcount`.
        size = len(self.value) if isinstance(self.value, (tuple, list)) else 0
        return sys.getrefcount(self.value) == 2 and all(sys.getrefcount(self.value[at]) == 2 for at in range(size))


class Request:
    """One call of ``ctx.cached``. One that cannot wait for room goes past the capacity."""

    _tickets = itertools.count()

    def __init__(self, user: object, key: str, can_wait: bool) -> None:
        self.user = user
        self.key = key
        self.can_wait = can_wait
        self.ticket = next(self._tickets)


class Cache:
    """Entries by key, the least recently used first. Those that are loading or unloading take room too."""

    def __init__(self, capacity: int, announce: Callable[[list[str]], None]) -> None:
        self._capacity = capacity
        self._announce = announce
        self._entries: OrderedDict[str, Entry] = OrderedDict()
        self._waiting: set[Request] = set()
        self.changed = threading.Condition()

    def ask(self, request: Request) -> tuple[Turn, Entry]:
        """Return the request's next turn and its entry. After `Turn.EVICT` or `Turn.WAIT`, ask again."""
        with self.changed:
            self._waiting.discard(request)
            entry = self._entries.get(request.key)
            # A request that blocks the loop cannot wait for an unloader that needs it.
            if entry is None or (entry.is_unloading_on_loop and not request.can_wait):
                turn, entry = self._make_room(request)
            elif entry.state is State.LOADED and not self._would_starve_another(request, entry):
                turn = Turn.USE
                self._use(request, entry)
            else:
                turn = Turn.WAIT
            if turn is Turn.WAIT:
                self._waiting.add(request)
            return turn, entry

    def withdraw(self, request: Request) -> None:
        with self.changed:
            self._waiting.discard(request)

    def values(self) -> list[object]:
        with self.changed:
            return [entry.value for entry in self._entries.values()]

    def is_async(self, key: str) -> bool:
        """Whether the key is here, and came from an async loader."""
        entry = self._entries.get(key)
        return entry is not None and entry.is_async

    def fill(self, entry: Entry, value: object, unload: Callable[[Any], object] | None) -> None:
        with self.changed:
            entry.value, entry.unload, entry.state = value, unload, State.LOADED
            # Those that have waited for this load use it from now, or it could be evicted before they wake.
            for request in [request for request in self._waiting if request.key == entry.key]:
                entry.users.setdefault(request.user, request.ticket)
                self._waiting.remove(request)
            self._entries.move_to_end(entry.key)
            self._announce_keys()
            self.changed.notify_all()

    def remove(self, entry: Entry) -> None:
        """Free the room of an entry that is unloaded, or whose load has failed."""
        with self.changed:
            if self._entries.get(entry.key) is entry:
                del self._entries[entry.key]
                if entry.state is State.LOADED:
                    self._announce_keys()
            self.changed.notify_all()

    def release(self, user: object) -> None:
        """The task has ended, and uses nothing any more."""
        with self.changed:
            for entry in self._entries.values():
                entry.users.pop(user, None)
            self._waiting = {request for request in self._waiting if request.user is not user}
            self.changed.notify_all()

    def take_surplus(self, keep: int | None = None) -> Entry | None:
        """Return an entry to unload, if the cache holds more than its capacity, or than ``keep``."""
        with self.changed:
            if self._count_staying() <= (self._capacity if keep is None else keep):
                return None
            return self._take_unused()

    def forget_other_threads(self) -> None:
        """In a forked child, keep the values, and drop what only the parent's threads could finish."""
        self.changed = threading.Condition()
        self._announce = lambda _: None
        self._waiting = set()
        self._entries = OrderedDict(item for item in self._entries.items() if item[1].state is State.LOADED)
        # The values are the parent's to unload.
        self._capacity = 1 << 30

    def _make_room(self, request: Request) -> tuple[Turn, Entry]:
        entry = Entry(request.key)
        if len(self._entries) >= self._capacity:
            # Before the load: the GPU may not have room for one more.
            unused = self._take_unused(request.user) if self._count_staying() >= self._capacity else None
            if unused is not None:
                return Turn.EVICT, unused
            if request.can_wait and not self._would_deadlock(request):
                return Turn.WAIT, entry
        entry.users[request.user] = request.ticket
        self._entries[request.key] = entry
        return Turn.LOAD, entry

    def _count_staying(self) -> int:
        return sum(entry.state is not State.UNLOADING for entry in self._entries.values())

    def _take_unused(self, asker: object = None) -> Entry | None:
        for entry in self._entries.values():
            # A task that goes through many models in turn must not keep them all.
            if (entry.state is State.LOADED and not entry.users) or entry.is_let_go_by(asker):
                entry.state = State.UNLOADING
                entry.users.clear()
                self._announce_keys()
                return entry
        return None

    def _use(self, request: Request, entry: Entry) -> None:
        entry.users.setdefault(request.user, request.ticket)
        if entry.key != next(reversed(self._entries)):
            self._entries.move_to_end(entry.key)
            self._announce_keys()

    def _holds_any(self, user: object) -> bool:
        return any(user in entry.users for entry in self._entries.values())

    def _would_deadlock(self, request: Request) -> bool:
        """Whether no room can come free: the task holds a key, and each key is held by a task that waits here."""
        stuck = {request.user, *(other.user for other in self._waiting)}
        return self._holds_any(request.user) and all(stuck & entry.users.keys() for entry in self._entries.values())

    def _would_starve_another(self, request: Request, entry: Entry) -> bool:
        """Whether an earlier request waits for room, and only tasks that came after it keep this entry in use."""
        if not self._waiting or not request.can_wait or self._holds_any(request.user):
            return False
        first_ticket = min([request.ticket, *entry.users.values()])
        return any(other.key not in self._entries and other.ticket < first_ticket for other in self._waiting)

    def _announce_keys(self) -> None:
        self._announce([key for key, entry in self._entries.items() if entry.state is State.LOADED])
