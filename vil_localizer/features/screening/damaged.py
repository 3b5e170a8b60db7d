"""Decodes a recording's frames, and passes over the odd damaged one."""

import logging

from ..._base import NS_PER_S
from ...errors import InputError
from ...messages import Frame, StoredFrame

_log = logging.getLogger(__name__)
_MOST_IN_A_ROW = 5


class FrameLoader:
    """If the first frame or several in a row fail, the cause is not chance, and it is raised."""

    def __init__(self) -> None:
        self._spare = 0

    def load(self, stored: StoredFrame) -> Frame | None:
        try:
            frame = stored.load()
        except InputError as error:
            cause = f"{error} (stamp {stored.stamp_ns / NS_PER_S:.3f})"
            if self._spare == 0:
                raise InputError(cause) from None
            self._spare -= 1
            _log.warning("%s; skipped", cause)
            return None
        self._spare = _MOST_IN_A_ROW
        return frame
