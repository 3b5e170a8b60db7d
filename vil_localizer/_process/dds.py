"""Puts fast_dds.xml in force, unless the user has a profile. Other middlewares ignore it."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_log = logging.getLogger(__name__)
_PROFILE = Path(__file__).parents[1] / "fast_dds.xml"
_VARIABLES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
_FILES = ("DEFAULT_FASTRTPS_PROFILES.xml", "DEFAULT_FASTDDS_PROFILES.xml")
# Ids choose ports. Others take the lowest that are free, and on localhost only 32 are searched.
_SUCCESSOR_IDS = range(12, 28)


def profile_variables() -> dict[str, str]:
    """What to add to the environment of a process."""
    named = {os.environ[name] for name in _VARIABLES if os.environ.get(name)}
    has_own = any(map(os.path.exists, (*named, *_FILES)))
    if named and not has_own:
        _log.warning("the profile of Fast DDS %s does not exist; using %s", min(named), _PROFILE)
    return {} if has_own else dict.fromkeys(_VARIABLES, str(_PROFILE))


@contextmanager
def dds_profile(restarts: int = 0) -> Iterator[None]:
    """Make the process's first node within it.

    After a restart the node gets new ports. On those of a killed one it would be deaf for seconds,
    since the others go on writing to the shared memory of the dead.
    """
    variables = profile_variables()
    with ExitStack() as stack:
        if variables and restarts:
            number = _SUCCESSOR_IDS[restarts % len(_SUCCESSOR_IDS)]
            element = f"<participantID>{number}</participantID>"
            with suppress(OSError):  # with nowhere to write, it is only slower
                file = stack.enter_context(tempfile.NamedTemporaryFile(buffering=0))
                file.write(_PROFILE.read_text().replace("<rtps>", f"<rtps>{element}").encode())
                variables = dict.fromkeys(variables, file.name)
        for name, path in variables.items():
            os.environ[name] = path
            stack.callback(os.environ.pop, name)
        yield
