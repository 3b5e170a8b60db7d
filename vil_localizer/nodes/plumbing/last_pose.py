"""The last pose on disk, from which the next run begins its search."""

import json
import logging
import math
import time
from contextlib import suppress
from pathlib import Path

from ..._base import Array
from ...formats import parse_pose, tum_line
from ...messages import Estimate, Status

_log = logging.getLogger(__name__)
_SAVE_PERIOD_S = 1.0
_LEAST_CHANGE = 0.02  # in metres and radians; a parked robot spares its flash memory


class LastPose:
    """With no path it does nothing. A file that fails it costs only the head start."""

    def __init__(self, path: str) -> None:
        self._path = Path(path).expanduser() if path else None
        self._saved_time, self._has_warned = -math.inf, False
        self._saved: tuple[int, Array] | None = None

    def recall(self, map_id: int) -> Array | None:
        """T_map_imu, if it was saved in this very map."""
        if self._path is None:
            return None
        try:
            saved = json.loads(self._path.read_text())
            pose = parse_pose(str(saved["T_map_imu"]), str(self._path))
            return pose if saved["map_id"] == map_id else None
        except FileNotFoundError:
            return None
        except (OSError, ValueError, KeyError, TypeError):
            _log.warning("%s holds no readable pose; starting without it", self._path)
            return None

    def follow(self, estimate: Estimate, map_id: int) -> None:
        if estimate.changes and estimate.status is Status.LOST:
            self.forget()
        if (
            T := estimate.T_map_imu
        ) is None or time.monotonic() - self._saved_time < _SAVE_PERIOD_S:
            return
        saved = self._saved
        if saved is None or saved[0] != map_id or abs(saved[1] - T).max() > _LEAST_CHANGE:
            self._save(T, map_id)

    def forget(self) -> None:
        self._saved_time, self._saved = -math.inf, None
        if self._path is not None and self._is_ours(self._path):
            with suppress(OSError):
                self._path.unlink()

    @staticmethod
    def _is_ours(path: Path) -> bool:
        """A mistyped path must not cost the user a file. A power cut may leave ours empty."""
        try:
            with path.open("rb") as file:
                return b'{"map_id"'.startswith(file.read(9).rstrip(b"\0"))
        except OSError:
            return not path.exists()

    def _save(self, T_map_imu: Array, map_id: int) -> None:
        self._saved_time, self._saved = time.monotonic(), (map_id, T_map_imu)
        if (path := self._path) is None:
            return
        pose = " ".join(tum_line(0, T_map_imu).split()[1:])
        try:
            if not self._is_ours(path):
                raise FileExistsError("it holds something else")
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f".{path.name}.new")
            draft.write_text(json.dumps({"map_id": map_id, "T_map_imu": pose}))
            draft.replace(path)
        except OSError as error:
            if not self._has_warned:
                _log.warning("cannot keep the last pose in %s: %s", path, error)
            self._has_warned = True
