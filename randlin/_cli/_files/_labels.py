"""Match rows by their labels."""

from collections.abc import Sequence

from randlin._cli._files._decoding import quoted
from randlin._cli._files._numbers import whole

Label = int | str


def keys(cells: Sequence[Label]) -> list[Label]:
    """Return the labels with one spelling for each whole number."""
    return [cell if (number := whole(str(cell))) is None else number for cell in cells]


def counts(labels: Sequence[Label], *, in_order: bool = False) -> bool:
    """Tell whether these `keys` are the rows' numbers, from 0 or from 1."""
    form = list if in_order else set
    return any(form(labels) == form(range(first, first + len(labels))) for first in (0, 1))


def order(given: Sequence[Label], wanted: Sequence[Label], *, strict: bool) -> list[int] | None:
    """Return the position of each `wanted` label among those `given`, or None to keep the order.

    Labels that have nothing to do with the wanted ones, if any, are passed over unless `strict`.
    """
    given, wanted = keys(given), keys(wanted) if given else []
    if not given or given == wanted:
        return None
    # Labels that count up may be no more than what pandas or R put before each row.
    if counts(given, in_order=True):
        if wanted and counts(wanted) and not counts(wanted, in_order=True):
            raise ValueError(
                "A's rows are numbered in another order; sort them, or drop the labels"
            )
        return None
    positions = {label: k for k, label in enumerate(given)}
    if len(positions) == len(given) and positions.keys() == set(wanted):
        return [positions[label] for label in wanted]
    if strict or {str(x).casefold() for x in given} & {str(x).casefold() for x in wanted}:
        lacking = next((label for label in wanted if label not in positions), None)
        cause = "a label occurs twice" if lacking is None else f"{quoted(str(lacking))} is lacking"
        raise ValueError(f"its labels do not match those of A's rows, since {cause}")
    if counts(given):
        raise ValueError(
            "its rows are numbered out of order, and A has no such labels to match them with; "
            "sort the rows, or drop the labels if the order is A's"
        )
    return None
