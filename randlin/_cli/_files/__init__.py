"""Read A and b from files. Nothing is ever unpickled, and nothing is unpacked to disk.

`_opening` gets the bytes, `_formats` tells from them which reader lists the arrays that they
hold, `_pairing` picks A and b among those, and `_system` loads and checks the two.

A table is split into cells by `_table`, and `_header` tells which of its lines are data. Then
`_columns` finds A or b in it, or `_edge_list` a graph. `_labels` matches b's rows to A's.
"""

from randlin._cli._files._system import System, read_system

__all__ = ["System", "read_system"]
