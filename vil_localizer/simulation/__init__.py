"""Rendered recordings with known truth."""

from ._record import simulate

__all__ = ["simulate"]
