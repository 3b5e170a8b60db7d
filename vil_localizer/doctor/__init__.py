"""The checks of `vil doctor`. This package imports no library until a check needs it."""

from .findings import Finding, Level, failed, passed, warned
from .install import check_install
