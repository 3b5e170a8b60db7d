"""Keeps a map up to date with later visits."""

from .update import Update, update_map
