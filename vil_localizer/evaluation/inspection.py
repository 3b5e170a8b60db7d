"""What `vil inspect` says about a recording."""

import math
from array import array
from collections import Counter
from dataclasses import replace

import numpy as np

from .._base import NS_PER_S, Array
from ..config import Config
from ..errors import InputError
from ..features import FeatureExtractor, FrameLoader, check_image_sizes
from ..formats import Recording
from ..fusion import NO_COMMON_TIME, RESIZED, Inputs, unlikely_units
from ..fusion.filter import Sensors
from ..fusion.integrity import axis_names
from ..fusion.startup import Alignment
from ..geometry import LENSES, Rig, invert
from ..messages import Frame, ImuSample, StoredFrame

_GAP_PERIODS = 2.5
_CHECKED_FRAMES = 1500
_STRAY_S = 60.0
_FEW_FRAMES = 10
_FROZEN_SAMPLES = 100


def _timing(stamps_ns: Array) -> str:
    steps = np.diff(stamps_ns) / NS_PER_S
    if not (steps > 0).any():
        return f"{len(stamps_ns)}"
    period = np.median(steps[steps > 0])
    usual = steps[np.abs(steps) < _STRAY_S]
    text = f"{len(stamps_ns):,} over {usual.sum():.1f} s at {1 / period:.1f} Hz"
    if gaps := int((usual > _GAP_PERIODS * period).sum()):
        text += f"; {gaps} gap(s), the longest {usual.max():.3f} s"
    if leaps := len(steps) - len(usual):
        text += f"; {leaps} leap(s) of over a minute"
    if disordered := int((steps <= 0).sum()):
        text += f"; {disordered} repeated or out of order"
    return text


def _motion_verdict(recording: Recording, rig: Rig, config: Config) -> tuple[str, str]:
    """Whether images and gyroscope turn alike, in the first frames that can show it."""
    sensors, frames = Sensors(rig.mono(), config), 0
    features, check = FeatureExtractor(sensors.rig, sensors.config), Alignment(sensors)
    inputs, loader = Inputs(sensors.imu, Counter()), FrameLoader()
    for event in recording.events():
        if isinstance(event, ImuSample):
            inputs.add_imu(event)
        elif frame := loader.load(replace(event, load_right_image=None)):
            inputs.add_tracks(features.track(frame))
            frames += 1
        while tracks := inputs.next_frame(sensors.time_offset_ns, sensors.motion.span_ns):
            if not tracks.is_repeat:
                check.observe(tracks)
        if check.is_sharp or check.problem or frames == _CHECKED_FRAMES:
            break
    if inputs.last_frame_ns is None:
        return "problem", inputs.problem or NO_COMMON_TIME
    if check.problem:
        return "problem", check.problem
    return "camera-IMU rotation", check.verdict


def _calibration_rows(
    recording: Recording, first: Frame | None, config: Config
) -> list[tuple[str, str]]:
    try:
        rig = recording.calibration()
    except InputError as error:
        return [("calibration", str(error))]
    rows = []
    for index, camera in enumerate(rig.cameras):
        text = f"{camera.width}x{camera.height}, f = {camera.focal_px:.1f} px, {camera.model}"
        distance = np.linalg.norm(camera.T_imu_camera[:3, 3])
        rows.append((f"camera {index}", f"{text}, {distance:.3f} m from the IMU"))
    if problem := unlikely_units(rig):
        rows.append(("problem", problem))
    if LENSES[0] in Sensors(rig, config).released:
        rows.append(("problem", RESIZED))
    T_left_right = invert(rig.lead.T_imu_camera) @ rig.cameras[-1].T_imu_camera
    if T_left_right[0, 3] < -np.abs(T_left_right[1:3, 3]).max() - 1e-6:
        rows.append(("note", "the second camera is to the left of the first"))
    try:
        if first is not None:
            check_image_sizes(first, rig)
        if first is not None and recording.has_imu:
            rows.append(_motion_verdict(recording, rig, config))
    except InputError as error:
        rows.append(("problem", str(error)))
    return rows


class _Tally:
    """The stamps and the sizes of the readings, from one pass over a recording."""

    def __init__(self, recording: Recording) -> None:
        self.image_stamps, self.imu_stamps, self.imu_sizes = array("q"), array("q"), array("d")
        self.imu_problem = ""
        self.repeats, self._last = np.zeros(6, int), np.full(6, np.nan)  # of each axis, at the end
        try:
            for event in recording.events():
                self._add(event)
        except InputError as error:
            self.imu_problem = str(error)  # or else the images raise it again
            self.image_stamps = array("q", (frame.stamp_ns for frame in recording.frames()))

    def _add(self, event: ImuSample | StoredFrame) -> None:
        if isinstance(event, StoredFrame):
            self.image_stamps.append(event.stamp_ns)
            return
        self.imu_stamps.append(event.stamp_ns)
        readings = np.append(event.angular_velocity, event.acceleration)
        self.repeats, self._last = (self.repeats + 1) * (readings == self._last), readings
        self.imu_sizes.extend(
            [math.hypot(*event.angular_velocity), math.hypot(*event.acceleration)]
        )


def _imu_rows(tally: _Tally) -> list[tuple[str, str]]:
    stamps, images = np.array(tally.imu_stamps), np.array(tally.image_stamps)
    if tally.imu_problem:
        return [("problem", tally.imu_problem)]
    if len(stamps) == 0:
        return [("IMU", "none")]
    rows, table = [("IMU", _timing(stamps))], np.reshape(tally.imu_sizes, (-1, 2))
    is_finite = np.isfinite(table).all(axis=1)
    outside = np.count_nonzero((images < stamps.min()) | (images > stamps.max()))
    if max(_FEW_FRAMES, 0.02 * len(images)) < outside < len(images):
        rows.append(("problem", f"{outside} images lie before or after all IMU samples"))
    if frozen := set(np.flatnonzero(tally.repeats > _FROZEN_SAMPLES).tolist()):
        last = f"the last {tally.repeats[list(frozen)].min() + 1:,} samples"
        rows.append(("note", f"the {axis_names(frozen)} did not change in {last}"))
    if not is_finite.all():
        rows.append(("problem", f"{np.count_nonzero(~is_finite)} IMU sample(s) are not finite"))
    if is_finite.any():
        rates, forces = table[is_finite].T
        rows.append(("acceleration", f"median size {np.median(forces):.2f} m/s²"))
        rows.append(
            (
                "angular velocity",
                f"median size {np.median(rates):.2f} rad/s, largest {rates.max():.2f}",
            )
        )
    return rows


def inspect_recording(recording: Recording, config: Config | None = None) -> list[tuple[str, str]]:
    tally, stored = _Tally(recording), next(recording.frames(), None)
    first = stored.load() if stored else None
    size = "" if first is None else f"{first.image.shape[1]}x{first.image.shape[0]} "
    kind, reference = "stereo" if recording.is_stereo else "mono", recording.reference_poses()
    rows = [
        *recording.sources(),
        ("images", f"{size}{kind}, {_timing(np.array(tally.image_stamps))}"),
        *_imu_rows(tally),
        ("reference poses", _timing(reference.stamps_ns) if reference else "none"),
        *_calibration_rows(recording, first, config or Config()),
        *(("note", note) for note in recording.notes),
    ]
    return list(dict.fromkeys(rows))
