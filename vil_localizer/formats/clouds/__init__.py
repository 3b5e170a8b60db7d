"""Point clouds and lists of lines."""

from .files import read_cloud
from .lines import read_lines
from .ply import write_ply
