import cv2
import numpy as np
import pytest

from vil_localizer.errors import InputError
from vil_localizer.geometry import LENS_MODELS, Camera

K = np.array([[190.0, 0, 255], [0, 191, 257], [0, 0, 1]])
RATIONAL = [0.54, -2.6, 7e-4, -3e-4, 1.49, 0.42, -2.43, 1.42]  # an Azure Kinect's
# Each with the angle, in degrees, up to which it is tried.
LENSES = {
    "four terms": ("radtan", [-0.283, 0.074, 2e-4, 2e-5], 55),
    "five terms": ("radtan", [-0.37, 0.2, 2e-3, 1e-3, -0.07], 40),
    "rational": ("radtan", RATIONAL, 50),
    "thin prism": ("radtan", [*RATIONAL, 1e-3, -2e-3, 3e-3, 1e-3], 50),
    "tilted": ("radtan", [*RATIONAL, 1e-3, -2e-3, 3e-3, 1e-3, 0.02, -0.03], 50),
    "equidistant": ("equidistant", [0.0035, 7e-4, -0.002, 2e-4], 110),
    "omni": ("omni", [1.8, -0.05, 0.17, 9e-4, -6e-4], 110),
    "omni alone": ("omni", [0.9], 110),
    "ds": ("ds", [-0.17, 0.59], 110),
    "eucm": ("eucm", [0.63, 1.04], 110),
    "fov": ("fov", [0.92], 110),
    "division": ("division", [-0.3], 110),
    "thin prism fisheye": ("thin_prism_fisheye", [0.02, 3e-3, 1e-3, 2e-3, -1e-3, 1e-4, 1e-3], 105),
    "fisheye624": ("fisheye624", [0.04, -0.03, 0.01, 1e-3, -4e-4, 2e-5, *[1e-3, -5e-4] * 3], 105),
}


def lens(name):
    model, terms, widest_deg = LENSES[name]
    rng = np.random.default_rng(0)
    angles = np.append([0, 1e-9], rng.uniform(0, np.radians(widest_deg), 300))
    around = rng.uniform(0, 2 * np.pi, len(angles))
    rays = np.array([np.cos(around), np.sin(around), 0 * around]) * np.sin(angles)
    rays[2] = np.cos(angles)
    return Camera(K, 512, 512, model, np.array(terms)), rays.T.copy()


def by_opencv(points, terms):
    return cv2.projectPoints(points, np.zeros(3), np.zeros(3), K, np.array(terms))[0][:, 0]


def test_every_model_is_tried():
    assert {model for model, _, _ in LENSES.values()} == set(LENS_MODELS)
    with pytest.raises(InputError, match="'fisheye' is none of"):
        Camera(K, 512, 512, "fisheye")


@pytest.mark.parametrize("name", [name for name in LENSES if LENSES[name][0] == "radtan"])
def test_pinholes_project_as_opencv_does(name):
    camera, rays = lens(name)
    np.testing.assert_allclose(camera.project(rays), by_opencv(rays, camera.distortion), atol=1e-8)


def test_the_equidistant_model_projects_as_opencv_does_ahead():
    camera, rays = lens("equidistant")
    rays = rays[rays[:, 2] > 0.01]
    expected = cv2.fisheye.projectPoints(rays[None], np.zeros(3), np.zeros(3), K, camera.distortion)
    np.testing.assert_allclose(camera.project(rays), expected[0][0], atol=1e-8)


@pytest.mark.parametrize("name", ["omni", "omni alone", "ds", "eucm", "fov"])
def test_wide_models_project_by_their_published_formulas(name):
    camera, rays = lens(name)
    points, t = 3 * rays[2:], camera.terms
    (x, y, z), d, radtan = points.T, np.linalg.norm(points, axis=1), [0.0] * 4
    if camera.model == "omni":
        depth, radtan = z + t["xi"] * d, [t[key] for key in ("k1", "k2", "p1", "p2")]
    elif name == "ds":
        shifted = t["xi"] * d + z
        depth = t["alpha"] * np.sqrt(x * x + y * y + shifted**2) + (1 - t["alpha"]) * shifted
    elif name == "eucm":
        depth = t["alpha"] * np.sqrt(t["beta"] * (x * x + y * y) + z * z) + (1 - t["alpha"]) * z
    else:
        r = np.hypot(x, y)
        depth = r * t["w"] / np.arctan2(2 * r * np.tan(t["w"] / 2), z)
    expected = by_opencv(np.column_stack([x, y, depth]), radtan)
    np.testing.assert_allclose(camera.project(points), expected, atol=1e-8)


@pytest.mark.parametrize("name", LENSES)
def test_bearings_invert_the_projection(name):
    camera, rays = lens(name)
    np.testing.assert_allclose(camera.to_bearings(camera.project(2 * rays)), rays, atol=1e-8)
    assert camera.to_bearings(np.empty((0, 2))).shape == (0, 3)


@pytest.mark.parametrize("name", LENSES)
def test_the_derivatives_match_finite_differences(name):
    camera, rays = lens(name)
    steps = [camera.project(2 * rays + d) - camera.project(2 * rays - d) for d in 1e-6 * np.eye(3)]
    J = camera.projection_jacobians(2 * rays)
    np.testing.assert_allclose(J, np.stack(steps, axis=2) / 2e-6, atol=1e-5, rtol=1e-6)

    flow = camera.lens_flow(rays)
    for k, step in enumerate(1e-6 * np.eye(len(camera.intrinsics))):
        moved = camera.to_bearings(camera.with_intrinsics(camera.intrinsics + step).project(rays))
        np.testing.assert_allclose(flow[:, :, k], (moved - rays) / 1e-6, atol=3e-3, rtol=1e-3)


@pytest.mark.parametrize("name", [name for name in LENSES if name != "tilted"])
def test_the_focal_length_is_the_scale_on_the_axis(name):
    camera, near = lens(name)[0], np.array([[1e-5, -2e-5]])
    np.testing.assert_allclose(camera.to_pixels(near), camera.to_pinhole_pixels(near), atol=1e-8)
    assert camera.focal_px == pytest.approx(camera.pixel_jacobians(0 * near)[0].trace() / 2)


def test_rays_beyond_a_right_angle_are_not_mirrored():
    camera = Camera(K, 512, 512, "equidistant")
    corner = np.array([[511.0, 511]])
    assert camera.to_bearings(corner)[0] @ [1, 1, 0] > 0 > camera.to_bearings(corner)[0, 2]
    assert np.isnan(camera.to_normalized(corner)).all()
    assert (np.sign(camera.view_bounds) == [[-1, -1], [1, 1]]).all()
    assert camera.sees(np.array([[1, 1, -0.2], [1, 0, -0.2], [0, 0, -1]])).tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("model", "terms"),
    [("radtan", [-0.3]), ("equidistant", [-0.15]), ("ds", [0, 0.9]), ("omni", [1.4]),
     ("eucm", [0.8, 1.2]), ("division", [0.6])],
)  # fmt: skip
def test_a_model_that_folds_covers_only_the_middle(model, terms):
    camera = Camera(K, 512, 512, model, np.array(terms, float))
    pixels = np.array([[300.0, 300], [0, 0], [511, 511]])
    assert camera.covers(pixels).tolist() == [True, False, False]
    bearings = camera.to_bearings(pixels)
    assert np.isfinite(camera.projection_jacobians(bearings)).all()
    assert np.sign(bearings[:, 0]).tolist() == [1, -1, 1]
    rays = np.random.default_rng(0).normal(size=(2000, 3))
    seen = rays[camera.sees(rays)] / np.linalg.norm(rays[camera.sees(rays)], axis=1)[:, None]
    assert len(seen) > 50
    np.testing.assert_allclose(camera.to_bearings(camera.project(seen)), seen, atol=1e-5)
