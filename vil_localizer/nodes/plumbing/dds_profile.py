"""Settings of Fast DDS, each against a stall of up to 3 s. Other middlewares ignore them.

- A node that starts may miss the one answer that another gives it, and waits for its announcement.
- A node that takes the ports of a killed one is deaf, since the others write to the dead's memory.
- In a sender's 512 kB of shared memory, an image overwrites what has not yet been read.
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
_PROFILE = """<profiles>
<transport_descriptors><transport_descriptor>
<transport_id>roomy</transport_id><type>SHM</type><segment_size>8388608</segment_size>
</transport_descriptor></transport_descriptors>
<participant profile_name="vil" is_default_profile="true"><rtps>
<userTransports><transport_id>roomy</transport_id></userTransports>
<participantID>{}</participantID>
<builtin><discovery_config>
<leaseAnnouncement><sec>0</sec><nanosec>400000000</nanosec></leaseAnnouncement>
</discovery_config></builtin>
</rtps></participant></profiles>"""


@contextmanager
def dds_profile(restarts: int = 0) -> Iterator[None]:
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
