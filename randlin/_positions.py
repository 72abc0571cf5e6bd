"""The limit of set-up that keeps positions in 32 bits, for speed or because a library does."""

from randlin._checks import UnsuitableError

_BITS = 32


def require_positions(count: float, what: str, *, signed: bool = True) -> None:
    """Refuse `count` positions that would wrap. `what` names the thing that needs them."""
    if count > (most := 2 ** (_BITS - signed) - 1):
        raise UnsuitableError(
            f"{what} needs {count:,.0f} positions, but keeps them in {_BITS} bits and so takes at "
            f"most {most:,}, whatever the memory"
        )
