"""Runs one case, and judges each pose that it published."""

import logging
import time
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from vil_localizer._base import Array
from vil_localizer.errors import InputError
from vil_localizer.formats import parse_pose
from vil_localizer.geometry import pose_error
from vil_localizer.messages import Estimate
from vil_localizer.pipeline import Pipeline

from ..common import rough_start
from .cases import Case
from .clip import Clip
from .faults import with_faults

HARMLESS = 0.05  # metres
CONFIDENCE = 0.999
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Verdict:
    """On each published pose."""

    errors: Array  # (n, 6)
    covariances: Array

    @property
    def distances(self) -> Array:
        return np.linalg.norm(self.errors[:, :3], axis=1)

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.distances**2))) if len(self.errors) else np.nan

    def excess(self, freedoms: int) -> Array:
        """Above 1 outside the ellipsoid: that of the position (3), or of the whole pose (6)."""
        errors = self.errors[:, :freedoms]
        solved = np.linalg.solve(self.covariances[:, :freedoms, :freedoms], errors[..., None])
        return np.sqrt((errors * solved[..., 0]).sum(axis=1) / chi2.ppf(CONFIDENCE, freedoms))

    @property
    def bounds(self) -> Array:
        """How far the position's ellipsoid reaches, in the direction of the error."""
        return self.distances / self.excess(3)

    def is_misleading(self, freedoms: int) -> Array:
        """Written so that a pose or a covariance that is not a number misleads."""
        return ~((self.distances <= HARMLESS) | (self.excess(freedoms) <= 1))


@dataclass(frozen=True, eq=False)
class Result:
    case: Case
    frames: int
    seconds: Array  # of the published poses
    verdict: Verdict
    uncorrected: Verdict  # against the reference as it is published
    story: list[tuple[float, str]]
    problem: str
    crash: str
    cpu_s: float

    @property
    def poses(self) -> int:
        return len(self.seconds)

    def misleading(self, freedoms: int) -> int:
        return int(self.verdict.is_misleading(freedoms).sum())


def _pipeline(case: Case, clip: Clip) -> Pipeline:
    scene = case.other_place() if clip.has_wrong_map else case.scene
    pipeline = Pipeline(clip.rig, scene.map())
    if case.scene.start_error is not None:
        _, pose = rough_start(clip.shots[0].T_map_imu, case.clean_seed, *case.scene.start_error)
        pipeline.fuser.set_initial_pose(parse_pose(pose, "start"))
    return pipeline


def run_case(case: Case) -> Result:
    clip = with_faults(case.clean_clip(), case.faults, case.seed)
    pipeline, start = _pipeline(case, clip), time.process_time()
    located: list[Estimate] = []
    story, refusal, crash, corrections = [], "", "", {}
    try:
        for estimate in pipeline.run(clip.events()):
            second = float(clip.seconds(estimate.stamp_ns))
            story += [
                (second, f"{c.status.value} ({c.phase}): {c.reason}") for c in estimate.changes
            ]
            news = pipeline.fuser.corrections
            story += [(second, f"{k}: {v}") for k, v in news.items() if k not in corrections]
            corrections |= news
            located += [estimate] * (estimate.T_map_imu is not None)
    except InputError as error:
        refusal = f"refused: {error}"
    except Exception as error:  # a finding like any other, which must not end the campaign
        _log.exception("seed %d crashed", case.seed)
        crash = repr(error)

    exposures = {shot.stamp_ns: shot.T_map_imu for shot in clip.shots}
    truth = np.reshape([exposures[e.stamp_ns] for e in located], (-1, 4, 4))
    poses = np.reshape([e.T_map_imu for e in located], (-1, 4, 4))
    covariances = np.reshape([e.covariance for e in located], (-1, 6, 6))
    return Result(
        case,
        len(clip.shots),
        clip.seconds(np.array([e.stamp_ns for e in located], np.int64)),
        Verdict(pose_error(case.scene.source.T_map_reference() @ truth, poses), covariances),
        Verdict(pose_error(truth, poses), covariances),
        story,
        refusal or pipeline.fuser.problem,
        crash,
        time.process_time() - start,
    )
