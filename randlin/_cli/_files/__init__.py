"""Read A and b from files. Nothing is ever unpickled, and nothing is unpacked to disk.

`_opening` gets the bytes, `_formats` tells from them which reader lists the arrays that they
hold, `_pairing` picks A and b among those, and `_system` loads and checks the two.
"""

from randlin._cli._files._system import System, read_system

__all__ = ["System", "read_system"]
