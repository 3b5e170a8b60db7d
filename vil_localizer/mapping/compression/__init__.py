"""Smaller copies of a map (Lynen et al. 2020, section 7)."""

from .compress import Compression, compress_map
