"""Candidates from the cloud layer."""

from .occlusion import Surfels, unhidden_parts
from .source import CloudSource
