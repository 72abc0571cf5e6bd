"""Set-up that outlives the action that made it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Key(Generic[T]):
    """Names an entry. One that `lasts` is kept for the next matrix, as an ordering is."""

    lasts: bool = False


class SetupCache:
    """Entries under keys, each of which is defined in the file that uses it."""

    def __init__(self) -> None:
        self._entries: dict[Key[Any], Any] = {}

    def __contains__(self, key: Key[Any]) -> bool:
        return key in self._entries

    def get(self, key: Key[T]) -> T | None:
        """Return the entry, if there is one."""
        return self._entries.get(key)

    def pop(self, key: Key[T]) -> T | None:
        """Take the entry out, if there is one."""
        return self._entries.pop(key, None)

    def put(self, key: Key[T], value: T) -> T:
        """Keep `value`, and return it."""
        self._entries[key] = value
        return value

    def obtain(self, key: Key[T], make: Callable[[], T]) -> T:
        """Return the entry, and `make` it first if there is none."""
        return self._entries[key] if key in self else self.put(key, make())

    def forget(self) -> None:
        """Drop what holds only for the present entries of A."""
        self._entries = {key: value for key, value in self._entries.items() if key.lasts}
