"""Stopping, verification, history, callback and progress, for every solver."""

from randlin._monitor._base import Monitor
from randlin._monitor._residual import ResidualMonitor

__all__ = ["Monitor", "ResidualMonitor"]
