"""What goes wrong with real rigs. A fault is one function of a clip, a size and a seed.

Faults are applied in this file's order: the world, the optics, the images, then the data's way.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from vil_localizer._base import NS_PER_S, Array
from vil_localizer.geometry import exp_rotation, invert, make_transform
from vil_localizer.simulation.motion import Motion
from vil_localizer.simulation.record import render_frames
from vil_localizer.simulation.textures import random_texture

from .clip import Clip

Apply = Callable[[Clip, float, int], Clip]
_SHOULDERS = 0.5  # metres


@dataclass(frozen=True)
class Fault:
    apply: Apply
    low: float
    high: float
    can_be_calibrated: bool
    needs_rendering: bool

    def draw_size(self, rng: np.random.Generator) -> float:
        """Whole if the limits are; rounded, so that the printed size is the size."""
        if isinstance(self.low, int):
            return int(rng.integers(self.low, self.high + 1))
        return round(rng.uniform(self.low, self.high), 3)


FAULTS: dict[str, Fault] = {}


def fault(
    low: float, high: float, can_be_calibrated: bool = False, needs_rendering: bool = False
) -> Callable[[Apply], Apply]:
    def register(apply: Apply) -> Apply:
        FAULTS[apply.__name__] = Fault(apply, low, high, can_be_calibrated, needs_rendering)
        return apply

    return register


def with_faults(clip: Clip, sizes: Mapping[str, float], seed: int) -> Clip:
    for name in sorted(sizes, key=list(FAULTS).index):
        clip = FAULTS[name].apply(clip, sizes[name], seed)
    return clip


def _during(clip: Clip, seconds: float, seed: int) -> Callable[[Array], Array]:
    """Which times are in a spell of that length, somewhere after the clip's first third."""
    start_s = np.random.default_rng([seed, round(1e3 * seconds)]).uniform(0.35, 0.6)
    start_s *= clip.duration_s
    return lambda times_s: (times_s >= start_s) & (times_s < start_s + seconds)


@fault(5, 33, can_be_calibrated=True, needs_rendering=True)
def shutter(clip: Clip, readout_ms: float, seed: int) -> Clip:
    """It rolls, and the calibration does not say so."""
    rig, motion = replace(clip.rig, readout_s=readout_ms / 1e3), list(clip.samples())
    frames = render_frames(clip.panels(), rig, Motion(clip.reference, motion), clip.stamps_ns, seed)
    shots = []
    for shot, frame in zip(clip.shots, frames, strict=True):
        images = (frame.image, frame.right_image)[: len(shot.eyes)]
        shots.append(replace(shot, eyes=tuple(image.copy for image in images)))
    return replace(clip, shots=shots)


@fault(0.35, 0.65)
def kidnapped(clip: Clip, share: float, seed: int) -> Clip:
    """After this share of the clip comes its beginning, with no sign in the stamps or the IMU."""
    stamps, cut = clip.stamps_ns, round((1 - share) * len(clip.shots))
    lap_ns = int(stamps[-1] - stamps[0] + stamps[1] - stamps[0])
    again = [replace(shot, stamp_ns=shot.stamp_ns + lap_ns) for shot in clip.shots[:cut]]
    imu = clip.imu_stamps_ns
    before = np.flatnonzero((imu >= stamps[cut - 1]) & (imu < stamps[0] + lap_ns))
    after = np.flatnonzero((imu >= stamps[0]) & (imu <= stamps[cut]))
    return replace(
        clip,
        shots=[*clip.shots[cut:], *again],
        imu_stamps_ns=np.concatenate([imu[before], imu[after] + lap_ns]),
        readings=clip.readings[np.concatenate([before, after])],
    )


@fault(1, 1)
def wrong_map(clip: Clip, _: float, seed: int) -> Clip:
    """One of the same kind, of another place."""
    return replace(clip, has_wrong_map=True)


@fault(1, 4)
def people(clip: Clip, count: float, seed: int) -> Clip:
    """So many textured figures at a time cross the view, 1 to 3 m away, at up to 1.4 m/s."""
    rng, cameras = np.random.default_rng([seed, 1]), clip.rig.cameras
    focal_px, height, width = cameras[0].focal_px, cameras[0].height, cameras[0].width
    baseline = np.linalg.norm((cameras[-1].T_imu_camera - cameras[0].T_imu_camera)[:3, 3])
    walkers = []
    for _ in range(int(count)):
        px_a_metre = focal_px / rng.uniform(1, 3)
        w, h = round(_SHOULDERS * px_a_metre), round(1.75 * px_a_metre)
        outline = np.zeros((h, w), np.uint8)
        cv2.ellipse(outline, ((w / 2, 0.6 * h), (w, 0.95 * h), 0), 255, -1)
        cv2.circle(outline, (w // 2, h // 12), h // 13, 255, -1)
        figure = np.dstack([cv2.GaussianBlur(random_texture(rng, w, h, 2), (3, 3), 0.7), outline])
        speed = rng.choice([-1, 1]) * rng.uniform(0.2, 1.4)
        walkers.append((figure, px_a_metre, speed, rng.uniform(0, width)))

    def crossed(image: Array, second: float, eye: int) -> Array:
        for figure, px_a_metre, speed, start in sorted(walkers, key=lambda walker: walker[1]):
            x = (start + speed * px_a_metre * second) % (1.5 * width) - 0.4 * width
            y = height / 2 + px_a_metre * (0.02 * np.sin(9 * speed * second) - 0.5)
            place = np.array([[1, 0, x - eye * baseline * px_a_metre], [0, 1, y]])
            grey, cover = cv2.split(cv2.warpAffine(figure, place, (width, height)))
            image = np.where(cover > 127, grey, image)
        return image

    return clip.with_images(crossed)


@fault(200, 2000)
def dots(clip: Clip, count: float, seed: int) -> Clip:
    """A projector's, fixed in the image."""
    rng, camera, patterns = np.random.default_rng(seed), clip.rig.cameras[0], []
    for _ in clip.rig.cameras:
        spots = np.zeros((camera.height, camera.width), np.float32)
        spots[tuple(rng.integers(0, side, int(count)) for side in spots.shape)] = 700
        patterns.append(np.minimum(cv2.GaussianBlur(spots, (0, 0), 1.2), 255).astype(np.uint8))
    return clip.with_images(lambda image, _, eye: cv2.add(image, patterns[eye]))


@fault(0.1, 0.4)
def body(clip: Clip, share: float, seed: int) -> Clip:
    """The robot fills this share of the image."""
    rng, camera = np.random.default_rng(seed), clip.rig.cameras[0]
    rows, width = int(share * camera.height), camera.width
    paint = np.full((rows, width), 70, np.uint8)
    for x, y, w, h in rng.integers([0, 0, 6, 6], [width, rows, 40, 30], (rows // 2, 4)).tolist():
        cv2.rectangle(paint, (x, y), (x + w, y + h), int(rng.integers(10, 220)), -1)
    paint = cv2.GaussianBlur(paint, (0, 0), 1)

    def blocked(image: Array, second: float, eye: int) -> Array:
        noise = np.random.default_rng([seed, round(1e3 * second), eye])
        seen = np.roll(paint, -60 * eye, 1) + 1.5 * noise.standard_normal(paint.shape, np.float32)
        return np.vstack([image[:-rows], np.clip(seen, 0, 255).astype(np.uint8)])

    return clip.with_images(blocked)


@fault(0.3, 2.0)
def covered(clip: Clip, seconds: float, seed: int) -> Clip:
    """The lens, for so long."""
    is_dark = _during(clip, seconds, seed)

    def dark(image: Array, second: float, eye: int) -> Array:
        rng = np.random.default_rng([seed, round(1e3 * second), eye])
        return rng.integers(0, 5, image.shape, np.uint8) if is_dark(second) else image

    return clip.with_images(dark)


@fault(0.5, 1.25, can_be_calibrated=True)
def zoom(clip: Clip, ratio: float, seed: int) -> Clip:
    """Images are resized, and the intrinsics are not."""
    camera = clip.rig.cameras[0]
    size = round(camera.width * ratio), round(camera.height * ratio)
    clip = clip.with_images(lambda image, *_: cv2.resize(image, size, interpolation=cv2.INTER_AREA))
    return clip.with_cameras(lambda camera: replace(camera, width=size[0], height=size[1]))


@fault(2, 10)
def repeat(clip: Clip, every: float, seed: int) -> Clip:
    """Every so many images, one is the last one again under a new stamp."""
    shots = list(clip.shots)
    for k in range(int(every) - 1, len(shots), int(every)):
        eyes = tuple(map(functools.cache, shots[k - 1].eyes))
        shots[k - 1 : k + 1] = (replace(shot, eyes=eyes) for shot in shots[k - 1 : k + 1])
    return replace(clip, shots=shots)


@fault(0.2, 2.0)
def image_gap(clip: Clip, seconds: float, seed: int) -> Clip:
    is_lost = _during(clip, seconds, seed)
    return replace(clip, shots=[s for s in clip.shots if not is_lost(clip.seconds(s.stamp_ns))])


@fault(-200, 200, can_be_calibrated=True)
def late(clip: Clip, ms: float, seed: int) -> Clip:
    """Images are stamped this late."""
    shots = [replace(shot, stamp_ns=shot.stamp_ns + round(ms * 1e6)) for shot in clip.shots]
    return replace(clip, shots=shots)


def _with_mount(clip: Clip, T_imu_camera: Array) -> Clip:
    """A second camera keeps its place beside the first."""
    change = T_imu_camera @ invert(clip.rig.cameras[0].T_imu_camera)
    return clip.with_cameras(lambda c: replace(c, T_imu_camera=change @ c.T_imu_camera))


@fault(0.5, 10.0, can_be_calibrated=True)
def turned(clip: Clip, degrees: float, seed: int) -> Clip:
    """The stated mount."""
    axis = Rotation.random(random_state=seed).as_matrix()[0]
    turn = make_transform(exp_rotation(np.radians(degrees) * axis), np.zeros(3))
    return _with_mount(clip, clip.rig.cameras[0].T_imu_camera @ turn)


@fault(0.005, 0.05, can_be_calibrated=True)
def moved(clip: Clip, metres: float, seed: int) -> Clip:
    """The stated mount."""
    shift = make_transform(np.eye(3), metres * Rotation.random(random_state=seed).as_matrix()[1])
    return _with_mount(clip, shift @ clip.rig.cameras[0].T_imu_camera)


@fault(0.9, 1.1, can_be_calibrated=True)
def focal(clip: Clip, ratio: float, seed: int) -> Clip:
    """The stated focal length, over the true one."""
    return clip.with_cameras(lambda c: c.with_intrinsics(c.intrinsics * [ratio, ratio, 1, 1, 1, 1]))


@fault(-0.05, 0.15, can_be_calibrated=True)
def distortion(clip: Clip, error: float, seed: int) -> Clip:
    """Added to the first stated coefficient."""
    return clip.with_cameras(lambda c: c.with_intrinsics(c.intrinsics + error * np.eye(6)[4]))


@fault(2, 100, can_be_calibrated=True)
def noise(clip: Clip, ratio: float, seed: int) -> Clip:
    """The stated noise is this much too large for the accelerometer, too small for the other."""
    true = clip.rig.imu_noise
    stated = replace(
        true,
        accelerometer_noise_density=true.accelerometer_noise_density * ratio,
        gyroscope_noise_density=true.gyroscope_noise_density / ratio,
    )
    return replace(clip, rig=replace(clip.rig, imu_noise=stated))


@fault(0.97, 1.03, can_be_calibrated=True)
def accel(clip: Clip, ratio: float, seed: int) -> Clip:
    """The accelerometer's scale."""
    return replace(clip, readings=clip.readings * np.repeat([1, ratio], 3))


@fault(1.5, 3.5)
def stuck(clip: Clip, second: float, seed: int) -> Clip:
    """The gyroscope reads zero from then on."""
    readings = clip.readings.copy()
    readings[clip.imu_stamps_ns > clip.imu_stamps_ns[0] + second * NS_PER_S, :3] = 0
    return replace(clip, readings=readings)


@fault(0, 5)
def stuck_axis(clip: Clip, axis: float, seed: int) -> Clip:
    """One of the six keeps its last value."""
    readings, is_stuck = clip.readings.copy(), _during(clip, 1e3, seed)
    rows = np.flatnonzero(is_stuck(clip.seconds(clip.imu_stamps_ns)))
    readings[rows, int(axis)] = readings[rows[0], int(axis)]
    return replace(clip, readings=readings)


@fault(0.05, 1.0)
def imu_gap(clip: Clip, seconds: float, seed: int) -> Clip:
    return clip.with_imu_rows(~_during(clip, seconds, seed)(clip.seconds(clip.imu_stamps_ns)))


@fault(1, 1)
def two_imus(clip: Clip, _: float, seed: int) -> Clip:
    """A second stream, twice as fast, without gravity and on another clock, shares the file."""
    own, forces = clip.readings, clip.readings[:, 3:]
    other = np.hstack([own[:, [1, 0, 2]], 0.3 * (forces - forces.mean(axis=0))])
    stamps = clip.imu_stamps_ns[:, None] + [0, 360_000_000, 361_000_000]
    readings = np.hstack([own, other, other]).reshape(-1, 6)
    return replace(clip, imu_stamps_ns=stamps.ravel(), readings=readings)
