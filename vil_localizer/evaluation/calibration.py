"""Refines a calibration over a recording, and writes it as a Kalibr file."""

import logging
import math
from dataclasses import astuple, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import Array, Progress, silent
from ..config import Config
from ..errors import InputError
from ..formats import Recording
from ..formats.calibration import write_kalibr
from ..fusion import IN_DEGREES, MISFIT, RESIZED, WRONG_LENS, RefinedCalibration, corrections
from ..geometry import (
    CLOCK,
    LENSES,
    MOUNT_PLACE,
    MOUNT_TURN,
    READOUT,
    SCALE,
    STEREO,
    UNKNOWN_MOUNT,
    Rig,
    invert,
    quaternion_of,
)
from ..maps import Map
from ..pipeline import Pipeline

if TYPE_CHECKING:
    from ..mapping import Pass

_log = logging.getLogger(__name__)
_UNDETERMINED_TURN = math.radians(5)


def _trusted(run: "Pass") -> RefinedCalibration:
    """Raises the reason why there is no such calibration."""
    fuser, learned = run.fuser, run.calibration
    if fuser.problem and (learned is None or fuser.problem in (IN_DEGREES, MISFIT)):
        raise InputError(fuser.problem)
    if learned is None:
        raise InputError(
            "the odometry never started; move and turn the rig before a textured scene"
        )
    used, rejected = fuser.counts["tracks used"], fuser.counts["tracks rejected"]
    if used == 0:
        raise InputError("the rig never moved enough; move it, and turn it about all three axes")
    if rejected > used:
        remedy = fuser.problem or fuser.last_failure or "check the lens's model and the IMU's units"
        raise InputError(f"no calibration fits most of the tracks; {remedy}")
    if (sigma := learned.sigmas[MOUNT_TURN].max()) > _UNDETERMINED_TURN:
        raise InputError(
            f"the {MOUNT_TURN} is not determined (± {math.degrees(sigma):.0f}°); "
            "turn the rig about all three axes"
        )
    return learned


def _whole_rig(learned: RefinedCalibration, stated: Rig, recording: Recording) -> Rig:
    """With the topics, any camera that was not used, and how rough an estimated mount still is."""
    rig, sources = learned.rig, dict(recording.sources())
    move = rig.lead.T_imu_camera @ invert(stated.lead.T_imu_camera)
    unused = (
        replace(c, T_imu_camera=move @ c.T_imu_camera) for c in stated.cameras[len(rig.cameras) :]
    )
    topics = (
        sources.get(key, "").removesuffix("/compressed") or topic
        for key, topic in zip(
            ("image_topic", "right_image_topic"), (*stated.image_topics, "", ""), strict=False
        )
    )
    return replace(
        rig,
        cameras=(*rig.cameras, *unused),
        image_topics=tuple(topics)[: len(stated.cameras)],
        sigmas={group: tuple(sigmas.tolist()) for group, sigmas in learned.sigmas.items()},
    )


def _listed(values: Any, digits: int) -> str:
    return " ".join(
        f"{round(value, digits) + 0.0:.{digits}f}" for value in np.ravel(values).tolist()
    )


def _stated_with_sigmas(learned: RefinedCalibration) -> dict[str, str]:
    rig, sigmas, mount = learned.rig, learned.sigmas, learned.rig.lead.T_imu_camera

    def text(value: Any, sigma: Array, digits: int, unit: str = "") -> str:
        return f"{_listed(value, digits)} ± {_listed(sigma, digits)}{unit}"

    degrees = _listed(np.degrees(sigmas[MOUNT_TURN]), 1)
    texts = {
        CLOCK: text(1e3 * rig.time_offset_s, 1e3 * sigmas[CLOCK], 1, " ms"),
        READOUT: text(1e3 * rig.readout_s, 1e3 * sigmas[READOUT], 1, " ms"),
        MOUNT_TURN: f"xyzw {_listed(quaternion_of(mount), 4)} ± {degrees}°",
        MOUNT_PLACE: text(mount[:3, 3], sigmas[MOUNT_PLACE], 3, " m"),
        SCALE: text(rig.accelerometer_scale, sigmas[SCALE], 3),
    }
    for name, camera in zip(LENSES, rig.cameras, strict=False):
        if name in sigmas:
            values, sigma = camera.intrinsics, sigmas[name]
            texts[name] = (
                f"{text(values[:4], sigma[:4], 1, ' px')}; {text(values[4:], sigma[4:], 3)}"
            )
    if STEREO in sigmas:
        baseline = np.linalg.norm(rig.cameras[1].T_imu_camera[:3, 3] - mount[:3, 3])
        texts[STEREO] = f"baseline {text(baseline, sigmas[STEREO][:3].max(), 4, ' m')}"
    return texts


def calibration_rows(learned: RefinedCalibration, stated: Rig) -> list[tuple[str, str]]:
    """Each group's value and sigma, and below it what became of it."""
    changes, rows = corrections(stated, learned.rig, set(learned.corrected)), []
    not_given = (MOUNT_PLACE, MOUNT_TURN) if stated.lacks_mount else ()
    for name, text in _stated_with_sigmas(learned).items():
        motion = learned.missing_motion.get(name)
        if name in not_given:
            # The rotation's prior comes from the turns at the start, so it need not shrink.
            motion = motion if name == MOUNT_PLACE else None
            verdict = "NOT DETERMINED" if motion else "found"
        elif name in changes:
            verdict = f"corrected: {changes[name]}"
        else:
            verdict = "as stated, but not checked" if motion else "as stated"
        rows += [(name, text), ("", f"{verdict}; missing motion: {motion}" if motion else verdict)]
    noise = " ".join(f"{value:.3g}" for value in astuple(learned.rig.imu_noise))
    verdict = f"replaced: {changes['IMU noise']}" if "IMU noise" in changes else "as stated"
    return [*rows, ("IMU noise", noise), ("", verdict)]


def calibrate(
    recording: Recording,
    path: str | Path | None = None,
    map_: Map | None = None,
    config: Config | None = None,
    progress: Progress = silent,
) -> RefinedCalibration:
    """Refine the recording's calibration, and write it to `path`, if that is given.

    Where the mount is unknown, open the recording with `may_lack_mount`. If the result cannot be
    trusted, this raises an `InputError` and writes nothing.
    """
    if not recording.has_imu:
        raise InputError(f"{recording.path}: has no IMU data, which calibrating needs")
    if path is not None and Path(path).is_dir():
        raise InputError(f"{path}: is a folder; name the file to write, as camchain-imucam.yaml")
    stated = recording.calibration()
    # An earlier result's sigmas would count a recording twice, and hide what this one lacks.
    prior = replace(stated, sigmas=UNKNOWN_MOUNT if stated.lacks_mount else {})
    pipeline = Pipeline(prior.in_use(recording.is_stereo), map_, config)
    for warm_up in pipeline.warm_up_steps():
        warm_up()
    pipeline.fuser.set_base(recording.base_mount())
    estimates = progress(pipeline.run(recording.all_events()), "Calibrating", recording.frame_count)
    from ..mapping import watched  # with SciPy, which would double the start of `vil localize`

    run = watched(pipeline.fuser, estimates)
    try:
        learned = _trusted(run)
    except InputError as error:
        raise InputError(f"{recording.path}: {error}. No calibration is written") from None
    if run.fuser.problem not in ("", RESIZED, WRONG_LENS):  # the file mends those
        _log.warning("%s", run.fuser.problem)
    if map_ is not None and not run.was_localized:
        _log.warning("the recording was never localized in the map, so the map added nothing")
    if stated.lacks_mount and MOUNT_PLACE in learned.missing_motion:
        _log.warning("the %s is not determined; the file says how rough it is", MOUNT_PLACE)
    learned = replace(learned, rig=_whole_rig(learned, stated, recording))
    if path is not None:
        rows = [f"{name:23} {text}" for name, text in calibration_rows(learned, stated)]
        title = f"Refined by `vil calibrate` on {recording.path.name}; one sigma follows each ±."
        write_kalibr(path, learned.rig, [title, *rows])
    return learned
