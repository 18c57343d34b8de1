"""The state of the model cache behind ``ctx.cached``: which keys are loaded, who uses them, and who may load next.

The cache only decides. Each attempt has a `CacheClient`, which carries out the decisions: it waits, loads and unloads.
"""

from __future__ import annotations

import enum
import itertools
import sys
import threading
from collections import OrderedDict
from typing import Any, Callable


class State(enum.Enum):
    """The lifecycle state of a cache entry."""

    LOADING = enum.auto()
    LOADED = enum.auto()
    UNLOADING = enum.auto()


class Action(enum.Enum):
    """What a client that requests a key must do next."""

    USE = enum.auto()
    LOAD = enum.auto()
    EVICT = enum.auto()
    WAIT = enum.auto()


class Entry:
    """A cache key, with its value once that is loaded."""

    def __init__(self, key: str) -> None:
        self.key = key
        self.state = State.LOADING
        self.value: Any = None
        self.unload: Callable[[Any], object] | None = None
        self.has_async_loader = False
        self.is_unloading_on_loop = False
        self.clients: dict[object, int] = {}
        """The clients that are using or loading the value, each with the sequence number of its first request."""

    def is_dropped_by(self, client: object) -> bool:
        """Return whether this is the value's only client, and its task no longer references the value.

        For a tuple or a list, the items must be unreferenced too. A value that has an unloader never counts as
        dropped, because such a value (a server, for example) can be in use without being referenced.
        """
        if self.state is not State.LOADED or self.clients.keys() != {client} or self.unload is not None:
            return False
        # An unreferenced value has a count of 2: one for its container, and one for the argument of `getrefcount`.
        # Binding the value or an item to a variable here would change the count.
        size = len(self.value) if isinstance(self.value, (tuple, list)) else 0
        if sys.getrefcount(self.value) != 2:
            return False
        return all(sys.getrefcount(self.value[index]) == 2 for index in range(size))


class Request:
    """One call of ``ctx.cached``. A request that cannot wait for a free entry exceeds the capacity instead."""

    _sequence_numbers = itertools.count()

    def __init__(self, client: object, key: str, can_wait: bool) -> None:
        self.client = client
        self.key = key
        self.can_wait = can_wait
        self.sequence_number = next(self._sequence_numbers)


class Cache:
    """A thread-safe LRU cache. Entries that are loading or unloading count toward its capacity.

    ``on_keys_changed`` receives the loaded keys, least recently used first, whenever they or their order change.
    """

    def __init__(self, capacity: int, on_keys_changed: Callable[[list[str]], None]) -> None:
        self._capacity = capacity
        self._on_keys_changed = on_keys_changed
        self._entries: OrderedDict[str, Entry] = OrderedDict()
        """The entries by key, least recently used first."""
        self._waiting: set[Request] = set()
        self.changed = threading.Condition()
        """Guards the cache, and is notified when a waiting request may be able to proceed."""

    def submit(self, request: Request) -> tuple[Action, Entry]:
        """Submit a request, and return its next action and the entry to act on.

        After `Action.EVICT` or `Action.WAIT`, the client must submit the request again.
        """
        with self.changed:
            self._waiting.discard(request)
            entry = self._entries.get(request.key)
            # A request that blocks the event loop cannot wait for an unloader that needs the loop.
            if entry is None or (entry.is_unloading_on_loop and not request.can_wait):
                action, entry = self._reserve_entry(request)
            elif entry.state is State.LOADED and not self._would_starve_another(request, entry):
                action = Action.USE
                self._mark_used(request, entry)
            else:
                action = Action.WAIT
            if action is Action.WAIT:
                self._waiting.add(request)
            return action, entry

    def withdraw(self, request: Request) -> None:
        """Remove a request from those that are waiting."""
        with self.changed:
            self._waiting.discard(request)

    def values(self) -> list[object]:
        with self.changed:
            return [entry.value for entry in self._entries.values()]

    def has_async_loader(self, key: str) -> bool:
        """Return whether the key is in the cache and came from an async loader."""
        entry = self._entries.get(key)
        return entry is not None and entry.has_async_loader

    def store(self, entry: Entry, value: object, unload: Callable[[Any], object] | None) -> None:
        """Store a loader's value in the entry that was reserved for it."""
        with self.changed:
            entry.value = value
            entry.unload = unload
            entry.state = State.LOADED
            # Register the waiting clients now. Otherwise the value could be evicted before they wake up.
            waiting_for_key = [request for request in self._waiting if request.key == entry.key]
            for request in waiting_for_key:
                entry.clients.setdefault(request.client, request.sequence_number)
                self._waiting.remove(request)
            self._entries.move_to_end(entry.key)
            self._report_keys()
            self.changed.notify_all()

    def remove(self, entry: Entry) -> None:
        """Remove an entry that has been unloaded or has failed to load, which frees its capacity."""
        with self.changed:
            if self._entries.get(entry.key) is entry:
                del self._entries[entry.key]
                if entry.state is State.LOADED:
                    self._report_keys()
            self.changed.notify_all()

    def release(self, client: object) -> None:
        """Release all the entries and requests of a client whose task has finished."""
        with self.changed:
            for entry in self._entries.values():
                entry.clients.pop(client, None)
            self._waiting = {request for request in self._waiting if request.client is not client}
            self.changed.notify_all()

    def take_surplus(self, max_entries: int | None = None) -> Entry | None:
        """Return an entry for the caller to unload, if the cache exceeds ``max_entries`` (by default its capacity)."""
        with self.changed:
            limit = self._capacity if max_entries is None else max_entries
            if self._count_retained() <= limit:
                return None
            return self._take_unused()

    def reset_after_fork(self) -> None:
        """In a forked child, keep the loaded values and drop the work that only the parent's threads could finish."""
        self.changed = threading.Condition()
        self._on_keys_changed = lambda _: None
        self._waiting = set()
        self._entries = OrderedDict((key, entry) for key, entry in self._entries.items() if entry.state is State.LOADED)
        # The child never evicts, because the parent is responsible for unloading the values.
        self._capacity = 1 << 30

    def _reserve_entry(self, request: Request) -> tuple[Action, Entry]:
        """Reserve an entry for the request to load. If the cache is full, tell it to evict or wait first."""
        entry = Entry(request.key)
        if len(self._entries) >= self._capacity:
            # Evict before loading, because the GPU may not have the memory for one more value.
            if self._count_retained() >= self._capacity:
                unused = self._take_unused(request.client)
                if unused is not None:
                    return Action.EVICT, unused
            if request.can_wait and not self._would_deadlock(request):
                return Action.WAIT, entry
        entry.clients[request.client] = request.sequence_number
        self._entries[request.key] = entry
        return Action.LOAD, entry

    def _count_retained(self) -> int:
        """Return the number of entries that are not being unloaded."""
        return sum(entry.state is not State.UNLOADING for entry in self._entries.values())

    def _take_unused(self, requester: object = None) -> Entry | None:
        """Mark the least recently used entry that is not in use as unloading, and return it."""
        for entry in self._entries.values():
            is_unused = entry.state is State.LOADED and not entry.clients
            # A value that the requester has dropped qualifies too, so that a task that uses many models one after
            # another does not keep them all.
            if is_unused or entry.is_dropped_by(requester):
                entry.state = State.UNLOADING
                entry.clients.clear()
                self._report_keys()
                return entry
        return None

    def _mark_used(self, request: Request, entry: Entry) -> None:
        """Register the request's client with the entry, and make the entry the most recently used."""
        entry.clients.setdefault(request.client, request.sequence_number)
        if entry.key != next(reversed(self._entries)):
            self._entries.move_to_end(entry.key)
            self._report_keys()

    def _holds_any_entry(self, client: object) -> bool:
        return any(client in entry.clients for entry in self._entries.values())

    def _would_deadlock(self, request: Request) -> bool:
        """Return whether a wait could never end: the client holds an entry, and a waiting client holds every entry."""
        blocked_clients = {request.client, *(other.client for other in self._waiting)}
        if not self._holds_any_entry(request.client):
            return False
        return all(blocked_clients & entry.clients.keys() for entry in self._entries.values())

    def _would_starve_another(self, request: Request, entry: Entry) -> bool:
        """Return whether an earlier request is waiting for capacity, and only later requests keep this entry in use."""
        if not self._waiting or not request.can_wait or self._holds_any_entry(request.client):
            return False
        earliest_use = min([request.sequence_number, *entry.clients.values()])
        return any(other.key not in self._entries and other.sequence_number < earliest_use for other in self._waiting)

    def _report_keys(self) -> None:
        self._on_keys_changed([key for key, entry in self._entries.items() if entry.state is State.LOADED])
