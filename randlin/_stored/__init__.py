"""Pickles that outlive a release: each holds a public name, a version and a plain state.

They name `load`, so it must stay here. The contributors' guide describes the format.
"""

import pickle
from operator import attrgetter
from typing import Any, SupportsIndex

from randlin._stored._former import former, public_class

__all__ = ["State", "Stored", "former", "load", "pack", "reduced", "unpack"]

State = dict[str, Any]
_PARTS = ("format", "shape", "data", "indices", "indptr")


def load(kind: str, version: int, state: State, cls: type | None = None) -> Any:
    """Return the object whose class has the public name `kind`, or is its subclass `cls`."""
    state = _upgraded(kind, version, state)
    cls = cls or public_class(kind)
    if not issubclass(cls, Stored):
        return cls(**state)
    thing = object.__new__(cls)
    thing._from_stored(state)
    return thing


def reduced(kind: str, state: State, cls: type | None = None) -> tuple[Any, ...]:
    """Serve ``__reduce__`` for a class that takes its `state` as keywords."""
    subclass = () if cls in (None, public_class(kind)) else (cls,)
    return load, (kind, len(_upgrades_of(kind)), state, *subclass)


class Stored:
    """The first base of a class whose state is taken from its attributes.

    Each class adds to the names that its bases list. An attribute that none lists is the
    caller's, and travels as it is.

    Attributes
    ----------
    _stored_as : str
        The public name. A class without one pickles as any Python object does.
    _stored_names : tuple of str
        The attributes that go into the state, under their names less the underscore.
    _other_names : tuple of str
        Those that `_from_stored` sets in another way, or that only set-up needs.
    """

    _stored_as = ""
    _stored_names: tuple[str, ...] = ()
    _other_names: tuple[str, ...] = ()

    def _to_stored(self) -> State:
        return {name.lstrip("_"): getattr(self, name) for name in _listed(self, "_stored_names")}

    def _from_stored(self, state: State) -> None:
        for name in _listed(self, "_stored_names"):
            setattr(self, name, state[name.lstrip("_")])

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        usual: Any = super().__reduce_ex__(max(int(protocol), 2))
        if not _versioned(type(self)):
            return usual
        ours = {*_listed(self, "_stored_names"), *_listed(self, "_other_names")}
        theirs = {name: value for name, value in _merged(usual[2]).items() if name not in ours}
        if type(self) is public_class(self._stored_as):
            return *reduced(self._stored_as, self._to_stored()), theirs or None
        # A subclass may hand its own methods to its base, so it must exist before its state.
        return *usual[:2], (len(_upgrades_of(self._stored_as)), self._to_stored(), theirs)

    def __setstate__(self, pickled: Any) -> None:
        if isinstance(pickled, tuple) and len(pickled) == 3:
            version, state, theirs = pickled
            self._from_stored(_upgraded(self._stored_as, version, state))
        else:
            theirs = _merged(pickled)
            if _versioned(type(self)) and not vars(self):
                self._from_stored(_upgraded(self._stored_as, 0, theirs))
            elif "_xp" in theirs and hasattr(super(), "__setstate__"):
                super().__setstate__(theirs)  # type: ignore[misc]  # SciPy's own, from 1.18 on.
        for name, value in theirs.items():
            object.__setattr__(self, name, value)


def pack(value: Any) -> Any:
    """Return a sparse matrix as plain arrays, and anything else as it is."""
    from scipy import sparse

    if not sparse.issparse(value):
        return value
    value = value if value.format == "csc" else value.tocsr()
    return dict(zip(_PARTS, attrgetter(*_PARTS)(value), strict=True))


def unpack(value: Any) -> Any:
    """Undo `pack`."""
    from scipy import sparse

    if type(value) is not dict:
        return value
    layout, shape, *arrays = (value[name] for name in _PARTS)
    return (sparse.csc_array if layout == "csc" else sparse.csr_array)(tuple(arrays), shape=shape)


def _listed(thing: Stored, which: str) -> list[str]:
    return [name for base in type(thing).__mro__ for name in vars(base).get(which, ())]


def _versioned(cls: type[Stored]) -> bool:
    """Tell whether it has a format, and is no subclass that pickles in its own way."""
    own_way = cls.__setstate__ is not Stored.__setstate__ or cls.__reduce__ is not object.__reduce__
    return bool(cls._stored_as) and not own_way


def _merged(attributes: Any) -> State:
    """Copy what ``__getstate__`` gave, which is a pair for a class that has slots too."""
    parts = attributes if isinstance(attributes, tuple) else (attributes,)
    return {name: value for part in parts for name, value in (part or {}).items()}


def _upgrades_of(kind: str) -> Any:
    from randlin._stored._upgrades import UPGRADES  # It loads SciPy.

    return UPGRADES.get(kind, ())


def _upgraded(kind: str, version: int, state: State) -> State:
    upgrades = _upgrades_of(kind)
    if version > len(upgrades):
        raise pickle.UnpicklingError(
            f"this {kind} was pickled by a newer randlin, in version {version} of its format; "
            "upgrade randlin to open it"
        )
    for upgrade in upgrades[version:]:
        state = upgrade(state)
    return state
