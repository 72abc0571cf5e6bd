"""Compiled kernels on disk: one file for each kernel and signature, and never an error.

Numba's own cache watches only the file that defines a kernel, raises on a damaged file or a full
disk, and does not read a folder that it cannot write. Here a file starts with a checksum of its
contents and of the source of all kernels, so one that is stale or damaged is simply not found.
"""

import hashlib
import os
import uuid
from contextlib import suppress
from importlib.resources import files
from pathlib import Path


class Store:
    """Files in the folder `chosen`, or else beside the package or in the user's cache folder.

    Attributes
    ----------
    used : set of Path
        The folders in which something was found or saved.
    failure : str or None
        Why something could not be saved.
    """

    def __init__(self, chosen: str) -> None:
        self._source = _source_digest()
        self.used: set[Path] = set()
        self.failure: str | None = None
        # Installs of several versions may share a folder, but not the one beside the package.
        own = f"randlin-{self._source.hex()[:16]}"
        if chosen:
            self._folders = [Path(chosen, own).absolute()]
        else:
            self._folders = [Path(__file__).with_name("__pycache__")]
            with suppress(RuntimeError):  # The user has no home.
                self._folders.append(_user_folder() / own)

    def load(self, name: str) -> bytes | None:
        """Return what was saved under `name` from the present source, if it is intact."""
        for folder in self._folders:
            with suppress(OSError):
                checksum, _, contents = (folder / name).read_bytes().partition(b"\n")
                if checksum == self._checksum(name, contents):
                    self.used.add(folder)
                    return contents
        return None

    def save(self, name: str, contents: bytes) -> None:
        """Write to the first folder that takes the file. Other processes may do so at once."""
        if not self._source or _source_digest() != self._source:
            self.failure = "the source of the kernels is absent, or has changed since the import"
            return
        for folder in self._folders:
            draft = folder / f"{uuid.uuid4().hex}.tmp"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(self._checksum(name, contents) + b"\n" + contents)
                draft.replace(folder / name)
            except OSError as error:
                failure = f"{folder}: {error.strerror}"
                with suppress(OSError):
                    draft.unlink()
            else:
                self.used.add(folder)
                return
        self.failure = failure

    def _checksum(self, name: str, contents: bytes) -> bytes:
        return hashlib.sha256(self._source + name.encode() + contents).hexdigest().encode()


def _source_digest() -> bytes:
    """Return a digest of this folder's modules, or nothing if they cannot be read."""
    try:
        modules = {f.name: f for f in files(__package__).iterdir() if f.name.endswith(".py")}
        sources = [modules[name].read_bytes() for name in sorted(modules)]
    except (OSError, ValueError):
        return b""
    return hashlib.sha256(b"\0".join(sources)).digest() if sources else b""


def _user_folder() -> Path:
    given = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    return (Path(given) if given else Path.home() / ".cache") / "randlin"
