"""Settings of Fast DDS that let a node find the others at once. Other middlewares ignore them.

A node that starts may miss the one answer that each other gives it, and then waits for their next
announcement, by default up to 3 s. A node that takes the ports of a killed one is deaf for as long,
since the others go on writing to the shared memory of the dead.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_VARIABLES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
_FILES = ("DEFAULT_FASTRTPS_PROFILES.xml", "DEFAULT_FASTDDS_PROFILES.xml")
# Ids choose ports. Others take the lowest that are free, and on localhost only 32 are searched.
_SUCCESSOR_IDS = range(12, 28)
_PROFILE = """<profiles><participant profile_name="vil" is_default_profile="true"><rtps>
<participantID>{}</participantID>
<builtin><discovery_config>
<leaseAnnouncement><sec>0</sec><nanosec>400000000</nanosec></leaseAnnouncement>
</discovery_config></builtin>
</rtps></participant></profiles>"""


@contextmanager
def quick_discovery(restarts: int = 0) -> Iterator[None]:
    """Make the process's first node within it. A profile of the user's own is left in force."""
    has_own = any(map(os.environ.get, _VARIABLES)) or any(Path(name).exists() for name in _FILES)
    participant = _SUCCESSOR_IDS[restarts % len(_SUCCESSOR_IDS)] if restarts else -1
    with ExitStack() as stack:
        if not has_own:
            with suppress(OSError):  # with nowhere to write, it is only slower
                file = stack.enter_context(tempfile.NamedTemporaryFile(suffix=".xml", buffering=0))
                file.write(_PROFILE.format(participant).encode())
                for name in _VARIABLES:
                    os.environ[name] = file.name
                    stack.callback(os.environ.pop, name)
        yield
