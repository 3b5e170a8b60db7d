"""The decorator that compiles every numba kernel, and keeps the result on disk.

It uses numba's public interface alone, so that numba's next release works too.
"""

from .compiler import (
    before_first_compile,
    compiled_here,
    folders_of_loaded,
    install_loaded,
)
from .decorator import ReadOnly, inline_kernel, kernel, light_kernel
from .store import writable_folder
