"""What is known of A, and the one way to its entries."""

from randlin._analysis._facts import Analysis, analyse

__all__ = ["Analysis", "analyse"]
