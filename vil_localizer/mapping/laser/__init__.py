"""Cloud and line layers from laser scans."""

from .cloud_filter import filter_cloud
from .layers import add_cloud, add_lines
