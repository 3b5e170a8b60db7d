import cv2
import numpy as np

from support import shifted
from vil_localizer.features.band_descriptor import describe_segments
from vil_localizer.features.lsd import detect_with_lsd
from vil_localizer.features.segments import SegmentExtractor
from vil_localizer.geometry.segments import lengths, plane_normals
from vil_localizer.simulation.record import default_rig
from vil_localizer.simulation.render import Renderer
from vil_localizer.simulation.scanner import true_edges
from vil_localizer.simulation.scene import Panel
from vil_localizer.simulation.textures import random_texture

CAMERA = default_rig(False).cameras[0]


def test_edges_that_the_lens_bends_come_out_whole_and_straight():
    board = [
        Panel(
            np.array([2.0, -1.5, -0.8]),
            np.array([0, 3.0, 0.1]),
            np.array([0, -0.05, 1.5]),
            np.zeros((8, 8), np.uint8),
        )
    ]
    image = Renderer(board, np.random.default_rng(0)).render(CAMERA, shifted(), np.zeros(3))
    ends = SegmentExtractor(CAMERA).extract(image, with_descriptors=False).ends
    corners = (true_edges(board) - CAMERA.T_imu_camera[:3, 3]) @ CAMERA.T_imu_camera[:3, :3]
    misses_px = (
        np.abs((corners / corners[..., 2:]) @ plane_normals(ends).T).max(axis=1) * CAMERA.focal_px
    )
    assert len(ends) == 4
    assert misses_px.min(axis=1).max() < 1.0
    assert lengths(ends)[1] > 1.4


def test_the_detector_can_be_replaced():
    def detector(image):
        return [[[100, 100], [200, 100]], [[205, 100], [300, 100]]]

    assert (
        len(
            SegmentExtractor(CAMERA, detector)
            .extract(np.zeros((480, 752), np.uint8), True)
            .descriptors
        )
        == 1
    )


def test_descriptors_survive_turning_dimming_and_swapped_ends():
    rng = np.random.default_rng(0)
    image = cv2.GaussianBlur(random_texture(rng, 400, 400, detail=4), (0, 0), 1)
    segments, turn = rng.uniform(100, 300, (40, 2, 2)), cv2.getRotationMatrix2D((200, 200), 40, 1)
    before = describe_segments(image, segments)[1].astype(float)
    moved = (segments @ turn[:, :2].T + turn[:, 2])[:, ::-1]
    after = describe_segments(cv2.warpAffine(image, turn, (400, 400)) // 2, moved)[1]
    assert (
        np.linalg.norm(before[:, None] - after, axis=2).argmin(axis=1) == np.arange(40)
    ).mean() > 0.9


def test_the_detector_finds_what_opencvs_does(data):
    path = min((data / "euroc/V1_01_flight/mav0/cam0/data").iterdir())
    image = cv2.pyrDown(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE))
    theirs = cv2.createLineSegmentDetector(cv2.LSD_REFINE_NONE, 1.0, 0.6, 1.5).detect(image)[0]
    ours = detect_with_lsd(image)
    gaps_px = np.abs(theirs.reshape(-1, 1, 4) - ours.reshape(-1, 4)).max(axis=2)
    assert abs(len(ours) / len(theirs) - 1) < 0.05
    assert (gaps_px.min(axis=1) < 0.01).mean() > 0.7  # its arc tangent is only good to 0.3°
    assert detect_with_lsd(np.full((1, 1), 7, np.uint8)).shape == (0, 2, 2)
