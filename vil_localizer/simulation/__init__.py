"""Rendered recordings with known truth."""

from .record import simulate

__all__ = ["simulate"]
