"""Writes a rig as each tool's calibration, in a random one of its legal shapes."""

import json
from dataclasses import asdict, astuple, replace

import cv2
import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from file_shapes import pick, some_poses
from vil_localizer.formats.calibration import write_kalibr
from vil_localizer.geometry import Camera, ImuNoise, Rig, invert, make_transform

LENSES = {
    "plain": ("radtan", [0.0, 0, 0, 0]),
    "radtan": ("radtan", [-0.28, 0.07, 2e-4, 2e-5]),
    "k3": ("radtan", [-0.37, 0.2, 2e-3, 1e-3, -0.07]),
    "rational": ("radtan", [0.54, -2.6, 7e-4, -3e-4, 1.49, 0.42, -2.43, 1.42]),
    "equidistant": ("equidistant", [0.0035, 7e-4, -0.002, 2e-4]),
    "omni": ("omni", [1.8, -0.05, 0.17, 9e-4, -6e-4]),
    "ds": ("ds", [-0.17, 0.59]),
    "eucm": ("eucm", [0.63, 1.04]),
    "fov": ("fov", [0.92]),
    "division": ("division", [-0.3]),
}


def takes(lenses, eyes=(1, 2), has_noise=True, has_clock=True):
    def marked(write):
        write.holds = lenses.split(), eyes, has_noise, has_clock
        return write

    return marked


def some_rig(rng, write):
    """One that this writer's format can hold."""
    lenses, eyes, has_noise, has_clock = write.holds
    (model, terms), cameras = LENSES[pick(rng, lenses)], []
    for T in some_poses(rng, pick(rng, eyes)):
        fx, fy, cx, cy = rng.uniform([400, 400, 300, 220], [420, 420, 340, 260])
        K = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
        cameras.append(Camera(K, 640, 480, model, np.array(terms) * rng.uniform(0.99, 1), T))
    noise = ImuNoise(1e-3, 1e-5, float(rng.random()), 4e-4) if has_noise else ImuNoise()
    return Rig(tuple(cameras), noise, has_clock * int(rng.integers(-99, 99)) / 1e3)


def _named(keys, values, prefix=""):
    pairs = zip(keys.split(), np.ravel(values).tolist(), strict=False)
    return {prefix + key: value for key, value in pairs}


def _focal(camera):
    return camera.K[[0, 1, 0, 1], [0, 1, 2, 2]]


def _saved(rng, path, text):
    text = text.replace("\n", pick(rng, ["\n", "\r\n", " \n"]))
    path.write_bytes(text.encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16"])))
    return path


def _yaml(rng, path, content):
    text = yaml.safe_dump(content, default_flow_style=pick(rng, [None, False]))
    return _saved(rng, path, pick(rng, ["", "%YAML:1.0 # needed\n", "---\n# été\n"]) + text)


def _opencv_yaml(rng, path, content):
    """By hand, as such files are: OpenCV cannot write a key with a dot."""
    lines = []
    for key in rng.permutation(list(content)):
        value, gap = content[key], pick(rng, [" ", "", "\t"])
        if isinstance(value, np.ndarray):
            rows = ",\n      ".join(", ".join(map(str, row)) for row in value.tolist())
            lines += [f"{key}: !!opencv-matrix", f"   rows: {len(value)}", f"   data:{gap}[{rows}]"]
        elif isinstance(value, dict):
            lines += [f"{key}:", *(f"   {name}: {number:.17e}" for name, number in value.items())]
        else:
            lines.append(f"{key}:{gap}{json.dumps(value)}" + pick(rng, ["", "  # was 1"]))
    return _saved(rng, path, "\n".join(["%YAML:1.0", pick(rng, ["", "---"]), *lines, ""]))


@takes("plain radtan equidistant omni ds eucm fov")
def write_camchain(rng, folder, rig):
    content = {}
    for k, camera in enumerate(rig.cameras):
        terms, T = camera.distortion.tolist(), camera.T_imu_camera
        own = {"omni": 1, "ds": 2, "eucm": 2}.get(camera.model, 0)
        poses = [{"T_cam_imu": invert(T).tolist()}, {"T_imu_cam": T.tolist()}]
        poses += [{"T_cn_cnm1": (invert(T) @ rig.cameras[0].T_imu_camera).tolist()}] * k
        content[f"cam{k}"] = pick(rng, poses) | {
            "camera_model": camera.model if own else "pinhole",
            "intrinsics": [*terms[:own], *_focal(camera).tolist()],
            "distortion_model": [camera.model, "radtan", "none"][own],
            "distortion_coeffs": terms[own:],
            "resolution": [640, 480],
            "timeshift_cam_imu": rig.time_offset_s,
        }
    names = [("a-camchain-imucam", "a-imu"), ("kalibr_imucam_chain", "kalibr_imu_chain")]
    chain, imu = (folder / f"{name}.yaml" for name in pick(rng, names))
    _yaml(rng, imu, pick(rng, [asdict(rig.imu_noise), {"imu0": asdict(rig.imu_noise)}]))
    _yaml(rng, chain, content)
    named = {"relative_config_imu": imu.name, "relative_config_imucam": chain.name}
    return pick(rng, [chain, chain, _opencv_yaml(rng, folder / "estimator_config.yaml", named)])


@takes(" ".join(LENSES))
def write_our_own(_, folder, rig):
    write_kalibr(folder / "rig.yaml", rig)
    return folder / "rig.yaml"


@takes("plain radtan k3 rational equidistant", eyes=[1], has_noise=False, has_clock=False)
def write_with_opencv(rng, folder, rig):
    camera, path = rig.cameras[0], folder / f"camera.{pick(rng, ['yml', 'xml', 'json'])}"
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    storage.write(pick(rng, ["camera_matrix", "K"]), camera.K)
    storage.write(pick(rng, ["distortion_coefficients", "D"]), camera.distortion)
    storage.write("fisheye_model", int(camera.model == "equidistant"))
    storage.write("image_width", 640)
    storage.write("image_height", 480)
    storage.write("T_imu_cam", camera.T_imu_camera)
    storage.release()
    return path


def _camodocal(camera):
    content, terms = {"image_width": 640, "image_height": 480}, camera.distortion
    if camera.model == "equidistant":
        values = _named("mu mv u0 v0 k2 k3 k4 k5", [*_focal(camera), *terms])
        return content | {"model_type": "KANNALA_BRANDT", "projection_parameters": values}
    name, keys = "PINHOLE_FULL" if terms[4:].any() else "PINHOLE", "fx fy cx cy"
    if camera.model == "omni":
        content["mirror_parameters"] = {"xi": terms[0]}
        name, keys, terms = "MEI", "gamma1 gamma2 u0 v0", terms[1:]
    return content | {
        "model_type": name,
        "projection_parameters": _named(keys, _focal(camera)),
        "distortion_parameters": _named("k1 k2 p1 p2 k3 k4 k5 k6", terms),
    }


@takes("plain radtan rational equidistant omni")
def write_vins(rng, folder, rig):
    content = _named("gyr_n gyr_w acc_n acc_w td", [*astuple(rig.imu_noise), rig.time_offset_s])
    if len(rig.cameras) == 1 and rng.random() < 0.5:
        T = rig.cameras[0].T_imu_camera
        content |= {"extrinsicRotation": T[:3, :3], "extrinsicTranslation": T[:3, 3:]}
        return _opencv_yaml(rng, folder / "mono.yaml", content | _camodocal(rig.cameras[0]))
    for k, camera in enumerate(rig.cameras):
        name = _opencv_yaml(rng, folder / f"eye{k}.yaml", _camodocal(camera)).name
        content[f"cam{k}_calib"] = pick(rng, ["", "./", "/another/machine/"]) + name
        content[f"body_T_cam{k}"] = camera.T_imu_camera
    return _opencv_yaml(rng, folder / "fusion.yaml", content | {"num_of_cam": len(rig.cameras)})


@takes("plain radtan k3 equidistant", has_clock=False)
def write_orb_slam(rng, folder, rig):
    is_fisheye, T = rig.cameras[0].model == "equidistant", rig.cameras[0].T_imu_camera
    content = _named("NoiseGyro GyroWalk NoiseAcc AccWalk", astuple(rig.imu_noise), "IMU.")
    content |= _named("width height", [640, 480], "Camera.")
    content["Camera.type"] = "KannalaBrandt8" if is_fisheye else "PinHole"
    first, mount, pair = pick(
        rng, [("Camera1.", "IMU.T_b_c1", "Stereo.T_c1_c2"), ("Camera.", "Tbc", "Tlr")]
    )
    keys = "fx fy cx cy k1 k2 " + ("k3 k4" if is_fisheye else "p1 p2 k3")
    for prefix, camera in zip((first, "Camera2."), rig.cameras, strict=False):
        content |= _named(keys, [*_focal(camera), *camera.distortion], prefix)
    if rig.cameras[1:]:
        content[pair] = (invert(T) @ rig.cameras[1].T_imu_camera)[: pick(rng, [3, 4])]
    return _opencv_yaml(rng, folder / "settings.yaml", content | {mount: T})


@takes("plain rational equidistant ds eucm fov")
def write_basalt(rng, folder, rig):
    content = {"T_imu_cam": [], "intrinsics": [], "resolution": [[640, 480]] * len(rig.cameras)}
    for camera in rig.cameras:
        name, keys = {
            "radtan": ("pinhole-radtan8", "k1 k2 p1 p2 k3 k4 k5 k6"),
            "equidistant": ("kb4", "k1 k2 k3 k4"),
        }.get(camera.model, (camera.model, " ".join(camera.terms)))
        values = _named("fx fy cx cy", _focal(camera))
        values |= _named(keys, camera.distortion) if camera.distortion.any() else {}
        name, T = name if camera.distortion.any() else "pinhole", camera.T_imu_camera
        content["intrinsics"].append({"camera_type": name, "intrinsics": values})
        pose = [*T[:3, 3], *Rotation.from_matrix(T[:3, :3]).as_quat()]
        content["T_imu_cam"].append(_named("px py pz qx qy qz qw", pose))
    keys = "gyro_noise_std gyro_bias_std accel_noise_std accel_bias_std"
    for key, value in _named(keys, astuple(rig.imu_noise)).items():
        content[key] = pick(rng, [value, [value] * 3])
    content["cam_time_offset_ns"] = round(rig.time_offset_s * 1e9)
    text = json.dumps({"value0": content}, indent=pick(rng, [None, 4, "\t"]))
    return _saved(rng, folder / "calibration.json", text)


def write_kitti_day(rng, folder, rectified, raw):
    """Four cameras of each kind, from their mounts. The rectified ones share a rotation."""
    T_imu_first, T_scanner_imu = raw[0].T_imu_camera, some_poses(rng, 1)[0]
    lines = {}
    for k, (flat, camera) in enumerate(zip(rectified, raw, strict=True)):
        T = invert(camera.T_imu_camera) @ T_imu_first
        lines |= {f"S_0{k}": [camera.width, camera.height], f"K_0{k}": camera.K}
        lines |= {f"D_0{k}": camera.distortion, f"R_0{k}": T[:3, :3], f"T_0{k}": T[:3, 3]}
        lines[f"S_rect_0{k}"] = flat.width, flat.height
        lines[f"R_rect_0{k}"] = (invert(flat.T_imu_camera) @ camera.T_imu_camera)[:3, :3]
        lines[f"P_rect_0{k}"] = flat.K @ (invert(flat.T_imu_camera) @ rectified[0].T_imu_camera)[:3]
    files = {"cam_to_cam": lines}
    for name, T in (
        ("velo_to_cam", invert(T_scanner_imu @ T_imu_first)),
        ("imu_to_velo", T_scanner_imu),
    ):
        files[name] = {"R": T[:3, :3], "T": T[:3, 3]}
    for name, content in files.items():
        rows = (f"{k}: {' '.join(map(str, np.round(v, 12).ravel()))}\n" for k, v in content.items())
        text = "calib_time: 09-Jan-2012 13:57:47\n" + "".join(rows)
        _saved(rng, folder / f"calib_{name}.txt", text)
    return pick(rng, [folder, *(folder / f"calib_{name}.txt" for name in files)])


def kitti_cameras(first):
    """Rectified and raw, of a rig whose first rectified camera is this one."""
    steps = [0, 0, 0], [0.54, 0, 0], [-0.06, 0.001, -0.003], [0.47, -0.002, -0.003]
    mounts = [first.T_imu_camera @ make_transform(np.eye(3), np.array(step)) for step in steps]
    turn = make_transform(Rotation.from_rotvec([0.01, -0.02, 0.005]).as_matrix(), np.zeros(3))
    raw = replace(first, width=1392, height=512, distortion=np.array(LENSES["k3"][1]))
    return (
        [replace(first, T_imu_camera=T) for T in mounts],
        [replace(raw, T_imu_camera=T @ turn) for T in mounts],
    )


@takes("plain", eyes=[1], has_noise=False, has_clock=False)
def write_kitti_raw(rng, folder, rig):
    write_kitti_day(rng, folder, *kitti_cameras(rig.cameras[0]))
    return folder / "calib_cam_to_cam.txt"


WRITERS = [
    write_camchain,
    write_our_own,
    write_with_opencv,
    write_vins,
    write_orb_slam,
    write_basalt,
]
