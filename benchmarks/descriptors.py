"""Recall against cost of each kind of keypoint, on the real clips."""

import time

import numpy as np

from tools.fetch_test_weights import WEIGHTS
from vil_localizer._base import silent
from vil_localizer.config import Config
from vil_localizer.features import Attitude, Describer, describe, sift
from vil_localizer.features.learned import XFeat, flat_weights
from vil_localizer.formats import open_recording, read_torch_weights
from vil_localizer.geometry import Rig
from vil_localizer.mapping.visual.build import read_keyframes
from vil_localizer.mapping.visual.posed import map_from_posed
from vil_localizer.mapping.workers import Workers
from vil_localizer.maps import Map
from vil_localizer.maps.store import write_layers
from vil_localizer.matching import MapServer
from vil_localizer.messages import Prediction
from vil_localizer.solvers import PoseSolver

from .common import DATA, OUT, print_table

# Survey, query, and the distance within which a single frame's pose counts as right.
CASES = (("V1_01_survey", "V1_01_flight", 0.1), ("MH_01_survey", "MH_05_flight", 0.5))


def measure(describer: Describer, survey: str, query: str, tolerance: float) -> tuple[str, float]:
    config = Config()
    mapped = open_recording(DATA / "euroc" / survey)
    keyframes = read_keyframes(
        mapped, mapped.reference_poses(), config, silent, Workers(), describer
    )
    write_layers(OUT / "descriptor_map", map_from_posed(keyframes, silent).points.layers())
    recording = open_recording(DATA / "euroc" / query)
    camera, truth = recording.calibration().cameras[0], recording.reference_poses()
    assert truth is not None
    server = MapServer(Map(OUT / "descriptor_map"), camera)
    solver = PoseSolver(Rig((camera,)), config)
    errors, inliers, seconds, frames = [], [], 0.0, list(recording.frames())[::3]
    for stored in frames:
        frame = stored.load()
        T_map_camera = truth.at(np.array([frame.stamp_ns]))[0] @ camera.T_imu_camera
        start = time.process_time()
        keypoints = describer(frame, config.max_keypoints, Attitude(camera, -T_map_camera[2, :3]))
        seconds += time.process_time() - start
        prediction = Prediction(frame.stamp_ns, -T_map_camera[2, :3], 0.5)
        answer = solver.solve(server.match(keypoints, prediction))
        if answer.has_pose:
            errors.append(np.linalg.norm(answer.T_map_camera[:3, 3] - T_map_camera[:3, 3]))
            inliers.append(len(answer.points))
    right = sum(error < tolerance for error in errors)
    recall = f"{right} of {len(frames)} within {tolerance} m, {len(errors) - right} beyond"
    if errors:
        recall += f"; median {np.median(errors):.3f} m, {np.median(inliers):.0f} inliers"
    return recall, 1e3 * seconds / len(frames)


def main() -> None:
    rows = []
    describers = {
        "Upright (`sift`, the default)": describe,
        "XFeat (`xfeat`)": XFeat(flat_weights(read_torch_weights(WEIGHTS))),
        "RootSIFT, half size (format 1)": sift.describe,
    }
    for name, describer in describers.items():
        recalls, costs = zip(*(measure(describer, *case) for case in CASES), strict=True)
        rows.append([name, *recalls, f"{np.mean(costs):.0f} ms"])
    print_table("Descriptors", ["Features", *(case[1] for case in CASES), "CPU an image"], rows)
