"""Workspaces that threads take turns with."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

T = TypeVar("T")


class Spare(Generic[T]):
    """Makes as many as are in use at once, since new pages cost more than a pass over them."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make, self._idle = make, list[T]()

    @contextmanager
    def lend(self) -> Iterator[T]:
        """Yield one as its last user left it. One that an error has interrupted is dropped."""
        try:
            room = self._idle.pop()
        except IndexError:
            room = self._make()
        yield room
        self._idle.append(room)
