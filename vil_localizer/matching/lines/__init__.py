"""Candidates from the line layers."""

from .source import LineSource
