"""Maps from COLMAP models."""

from .importer import import_colmap
