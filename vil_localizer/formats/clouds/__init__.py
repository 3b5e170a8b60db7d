"""Point clouds and lists of lines."""

from .files import describe_cloud, is_cloud_file, read_cloud
from .lines import named_ends, read_lines
from .ply_writer import write_ply
