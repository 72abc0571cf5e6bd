"""Name the arrays in an archive, so that they pair up as the fields of a struct do."""

import re
from collections import Counter
from collections.abc import Callable, Container
from dataclasses import replace
from pathlib import PurePosixPath

from randlin._cli._files._pairing import RIGHT_SIDE
from randlin._cli._files._stored import Stored, unreadable

_SUFFIX = re.compile(r"(\.[A-Za-z]\w*)?(\.(gz|bz2|xz))?$")
_PROSE = re.compile(r"readme|licen[cs]e|copying|notes?", re.IGNORECASE)


def read(members: dict[str, bytes], reader: Callable[[bytes], list[Stored]]) -> list[Stored]:
    """List the arrays of all members, given the `reader` of a single file."""
    stems = {}
    for name in members:
        path = PurePosixPath(name)
        stem = path.parent / _SUFFIX.sub("", path.name, count=1)
        # macOS adds a hidden twin of each file.
        if not path.name.startswith(".") and not _PROSE.fullmatch(stem.name):
            stems[name] = stem
    known, found = Counter(stems.values()), []
    owners = {stem: _owner(stem, known) for stem in known}
    leaders = set(owners.values())
    for name, stem in stems.items():
        try:
            arrays = reader(members[name])
        except ValueError as error:
            arrays = [unreadable(str(error))]
        group, field = _place(stem, owners[stem], stem in leaders)
        for array in arrays:
            shown = name.removeprefix("./")
            if not array.name:
                # A text beside NAME.mtx under the same stem describes it.
                twin = array.declared is None and known[stem] > 1
                found.append(replace(array, name=shown, group=group, field="" if twin else field))
            else:
                inner = group if field == "A" else (*group, field)
                found.append(
                    replace(array, name=f"{shown}:{array.name}", group=inner + array.group)
                )
    return found


def _owner(stem: PurePosixPath, known: Container[PurePosixPath]) -> PurePosixPath | None:
    """Return NAME for NAME_b or NAME_coord, if the archive has it."""
    cuts = (stem.parent / stem.name[: mark.start()] for mark in re.finditer("_", stem.name))
    return next((cut for cut in cuts if cut in known), None)


def _place(
    stem: PurePosixPath, owner: PurePosixPath | None, leads: bool
) -> tuple[tuple[str, ...], str]:
    """Return the group and the field, by the naming of the SuiteSparse collection."""
    main = owner or stem
    names_folder = main.name == main.parent.name
    group = main.parent.parts if names_folder or main.name == "A" else main.parts
    if owner is None:
        is_matrix = names_folder or (leads and not RIGHT_SIDE.fullmatch(stem.name))
        return (group, "A") if is_matrix else (stem.parent.parts, stem.name)
    field = stem.name.removeprefix(f"{owner.name}_")
    return (group if RIGHT_SIDE.fullmatch(field) else (*group, "aux")), field
