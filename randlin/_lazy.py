"""Attributes that are computed on first use."""

from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, overload

T = TypeVar("T")


class lazy(Generic[T]):
    """A method whose value is kept as an attribute after the first access.

    On Python 3.11 `functools.cached_property` holds one lock for all instances of a class. Solves
    in other threads then wait for it, and a child forked meanwhile waits for ever. Without a lock,
    two threads that share an instance may both compute the value, and the first to finish wins.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...

    @overload
    def __get__(self, instance: object, owner: type | None = None) -> T: ...

    def __get__(self, instance: object, owner: type | None = None) -> "T | Self":
        if instance is None:
            return self
        return vars(instance).setdefault(self._name, self._compute(instance))
