"""How the processes are launched, forked and tuned.

The launch files import it in the Python of `ros2 launch`, which has PyYAML but not numpy.
"""

from .dds import dds_profile, profile_variables
from .forking import end_with, fork, show_as
from .launch_line import (
    PACKAGE,
    as_options,
    check_packages,
    node_arguments,
    node_parameters,
    read_line,
    stop_on_fault,
)
from .memory import few_collections, resume_collections, reuse_freed_memory
from .signals import STOP_SIGNALS, ignore_signals, interrupt_once
from .threads import use_one_thread
