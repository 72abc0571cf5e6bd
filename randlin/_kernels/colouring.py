"""Colour the columns of a sparse pattern so that no row holds two of one colour."""

from randlin._kernels._compile import kernel
from randlin._typing import Array


@kernel
def is_proper(indptr: Array, indices: Array, colours: Array, last_row: Array) -> bool:
    """Tell whether `colours` is such a colouring. `last_row` starts as all -1."""
    for i in range(indptr.size - 1):
        for k in range(indptr[i], indptr[i + 1]):
            colour = colours[indices[k]]
            if last_row[colour] == i:
                return False
            last_row[colour] = i
    return True


@kernel
def greedy(
    indptr: Array,
    indices: Array,
    column_starts: Array,
    column_rows: Array,
    order: Array,
    barred_for: Array,
    colours: Array,
) -> None:
    """Give each column in `order` its lowest free colour. The last two arrays start as all -1."""
    for j in order:
        for position in range(column_starts[j], column_starts[j + 1]):
            i = column_rows[position]
            for k in range(indptr[i], indptr[i + 1]):
                taken = colours[indices[k]]
                if taken >= 0:
                    barred_for[taken] = j
        colour = 0
        while barred_for[colour] == j:
            colour += 1
        colours[j] = colour


@kernel
def collect(
    indptr: Array, indices: Array, colours: Array, first: int, products: Array, data: Array
) -> None:
    """Copy into `data` the entries of the colours whose products, from `first` on, are given."""
    for i in range(indptr.size - 1):
        for k in range(indptr[i], indptr[i + 1]):
            place = colours[indices[k]] - first
            if 0 <= place < len(products):
                data[k] = products[place, i]
