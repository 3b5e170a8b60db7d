"""What `vil inspect` says about a recording."""

from array import array

import numpy as np

from .._types import NS_PER_S, Array
from ..errors import InputError
from ..messages import Frame, ImuSample
from ._recording import Recording

_GAP_PERIODS = 2.5


def _timing(stamps_ns: Array) -> str:
    steps = np.diff(stamps_ns) / NS_PER_S
    if not (steps > 0).any():
        return f"{len(stamps_ns)}"
    period = np.median(steps[steps > 0])
    text = f"{len(stamps_ns):,} over {np.ptp(stamps_ns) / NS_PER_S:.1f} s at {1 / period:.1f} Hz"
    if gaps := int((steps > _GAP_PERIODS * period).sum()):
        text += f"; {gaps} gap(s), the longest {steps.max():.3f} s"
    if disordered := int((steps <= 0).sum()):
        text += f"; {disordered} repeated or out of order"
    return text


def _calibration_rows(recording: Recording, first: Frame | None) -> list[tuple[str, str]]:
    try:
        rig = recording.calibration()
    except InputError as error:
        return [("calibration", str(error))]
    rows = []
    for index, camera in enumerate(rig.cameras):
        text = f"{camera.width}x{camera.height}, f = {camera.focal_px:.1f} px, {camera.model}"
        rows.append(
            (
                f"camera {index}",
                f"{text}, {np.linalg.norm(camera.T_imu_camera[:3, 3]):.3f} m from the IMU",
            )
        )
    if first is not None and first.image.shape != (rig.cameras[0].height, rig.cameras[0].width):
        rows.append(("problem", "the calibration is for another image size"))
    return rows


def inspect_recording(recording: Recording) -> list[tuple[str, str]]:
    frame_stamps, imu_stamps, forces, first = array("q"), array("q"), array("d"), None
    for event in recording.events():
        if isinstance(event, ImuSample):
            imu_stamps.append(event.stamp_ns)
            forces.append(float(np.linalg.norm(event.acceleration)))
        else:
            frame_stamps.append(event.stamp_ns)
            first = first or event.load()
    size = "" if first is None else f"{first.image.shape[1]}x{first.image.shape[0]} "
    kind = "stereo" if recording.is_stereo else "mono"
    rows = [*recording.sources(), ("images", f"{size}{kind}, {_timing(np.array(frame_stamps))}")]
    rows.append(("IMU", _timing(np.array(imu_stamps)) if imu_stamps else "none"))
    if imu_stamps:
        rows.append(
            ("acceleration", f"median size {np.nanmedian(forces):.2f} (about 9.81 in m/s²)")
        )
    reference = recording.reference_poses()
    rows.append(("reference poses", _timing(reference.stamps_ns) if reference else "none"))
    return rows + _calibration_rows(recording, first)
