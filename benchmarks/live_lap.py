"""A stereo camera at 30 Hz flies one rendered lap again and again, through the four live nodes."""

import gc
import struct
import subprocess
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Image, Imu, PointCloud2

from vil_localizer._base import NS_PER_S, Array
from vil_localizer.formats import open_recording
from vil_localizer.geometry import make_transform
from vil_localizer.messages import ImuSample
from vil_localizer.nodes import NODE_CLASSES, conversions, topics
from vil_localizer.simulation.motion import IMU_RATE_HZ, measure
from vil_localizer.simulation.record import default_rig, record
from vil_localizer.simulation.scene import room

from .common import rendered
from .live_probes import allocated_mb, cpu_seconds, kept_map, nodes_of
from .points import Row
from .ros_graph import RosGraph, Tap

LAP_S, RATE_HZ = 10, 30
WIDTH, HEIGHT = 1280, 720
_MEMORY_READINGS = 7
_FRAMES_AHEAD = 2  # of the fuser's output, when not in real time; fewer than any queue holds


def closed_lap(t: Array, lap_s: float = LAP_S, radius: float = 1.0) -> Array:
    angle = 2 * np.pi * t / lap_s
    sway = [0.15 * np.sin(k * angle + k) for k in (3, 4, 5, 6, 7)]
    x, y = radius * np.cos(angle) + sway[0], 0.5 + radius * np.sin(angle) + sway[1]
    angles = np.column_stack([angle + 0.4, 0.15 + 0.5 * sway[3], 0.5 * sway[4]])
    return make_transform(
        Rotation.from_euler("ZYX", angles).as_matrix(), np.column_stack([x, y, 1.5 + sway[2]])
    )


def _render(folder: Path) -> None:
    rig, focal_px = default_rig(True), 0.61 * WIDTH
    K = np.array([[focal_px, 0, WIDTH / 2], [0, focal_px, HEIGHT / 2], [0, 0, 1]])
    cameras = tuple(replace(each, K=K, width=WIDTH, height=HEIGHT) for each in rig.cameras)
    motion = measure(closed_lap, LAP_S, None, 0)
    stamps = motion.imu[0].stamp_ns + np.arange(LAP_S * RATE_HZ) * NS_PER_S // RATE_HZ
    panels = room(0, motion.poses.positions)
    record(folder, panels, replace(rig, cameras=cameras), motion, 0, stamps_ns=stamps)


class _Drivers:
    """The lap as ready bytes, since they share the cores with the nodes."""

    def __init__(self, graph: RosGraph, path: Path) -> None:
        recording, node = open_recording(path), graph.node
        self._imu = node.create_publisher(Imu, topics.IMU, topics.IMU_DEPTH)
        self._cameras = [
            node.create_publisher(Image, topic, topics.EVERY_FRAME)
            for topic in (topics.IMAGE, topics.RIGHT_IMAGE)
        ]
        noise = recording.calibration().imu_noise
        densities = [[noise.gyroscope_noise_density], [noise.accelerometer_noise_density]]
        self._sigmas, self._rng = (
            np.sqrt(IMU_RATE_HZ) * np.array(densities),
            np.random.default_rng(0),
        )
        self.events: list[tuple[int, ImuSample | list[bytes]]] = []
        *events, _ = recording.events()  # the last sample is the next lap's first
        for event in events:
            content = event
            if not isinstance(event, ImuSample):
                frame = event.load()
                images = (
                    conversions.image(each, 0, "") for each in (frame.image, frame.right_image)
                )
                content = [serialize_message(image) for image in images]
            self.events.append((event.stamp_ns - events[0].stamp_ns, content))

    def are_heard(self) -> bool:
        return all(each.get_subscription_count() for each in (self._imu, *self._cameras))

    def send(self, stamp_ns: int, content: ImuSample | list[bytes]) -> None:
        if isinstance(content, ImuSample):
            rate, force = self._sigmas * self._rng.normal(size=(2, 3)) + [[0.01], [0.05]]
            noisy = ImuSample(
                stamp_ns, content.angular_velocity + rate, content.acceleration + force
            )
            self._imu.publish(conversions.imu(noisy, "base_link"))
            return
        stamp = struct.pack("<iI", *divmod(stamp_ns, NS_PER_S))
        for camera, image in zip(self._cameras, content, strict=True):
            camera.publish(b"".join([image[:4], stamp, memoryview(image)[12:]]))


def lap_rows(minutes: float, in_real_time: bool) -> Iterator[Row]:
    """If not in real time, as fast as the nodes go. The map is made of the same images."""
    path = rendered("stereo_lap_720", _render)
    laps, megabytes, images = max(round(60 * minutes / LAP_S), 1), {}, 0
    read_after = np.linspace(1, laps, _MEMORY_READINGS).round()
    with RosGraph(check_fields=False, has_profile=True) as graph:
        drivers = _Drivers(graph, path)
        tracks = Tap(graph.node, "/vil/tracks", PointCloud2)
        odometry = Tap(graph.node, "/vil/odometry", Odometry)
        poses = Tap(graph.node, "/vil/pose", PoseWithCovarianceStamped)
        options = "--calib", path, "--map", kept_map(path)
        live = graph.vil("live", *options, stderr=subprocess.DEVNULL)
        graph.wait_for_stages()
        graph.spin_until(drivers.are_heard)
        graph.spin_for(1.5)
        nodes = nodes_of(live)
        gc.freeze()
        before, start_ns = cpu_seconds(nodes), time.time_ns()
        for lap in range(laps):
            for offset_ns, content in drivers.events:
                stamp_ns = start_ns + lap * LAP_S * NS_PER_S + offset_ns
                if in_real_time:
                    time.sleep(max(stamp_ns - time.time_ns(), 0) / NS_PER_S)
                drivers.send(stamp_ns, content)
                if not isinstance(content, ImuSample):
                    images += 1
                    _, _, heard = tracks.sent_ns(), poses.sent_ns(), odometry.sent_ns()
                    if not in_real_time and images > _FRAMES_AHEAD:
                        _keep_in_step(odometry if heard else tracks, stamp_ns)
            if lap + 1 in read_after:
                megabytes[(lap + 1) * LAP_S / 60] = allocated_mb(nodes)
        seconds, cpu = (time.time_ns() - start_ns) / NS_PER_S, cpu_seconds(nodes) - before
        drivers.send(start_ns + laps * LAP_S * NS_PER_S, drivers.events[0][1])
        graph.listen("/diagnostics", DiagnosticArray)
        graph.spin_for(1.5)
        tracked, fused, located = (tap.sent_ns() for tap in (tracks, odometry, poses))
    gc.unfreeze()
    reports = (message.status[0] for message in graph.heard["/diagnostics"])
    figures = {value.key: value.value for report in reports for value in report.values}
    unfused = sum(stamp > min(fused) and stamp not in fused for stamp in tracked)
    yield (
        f"Stereo at {WIDTH}x{HEIGHT} and {RATE_HZ} Hz",
        f"{images} pairs in {seconds:.0f} s; {images - len(tracked)} dropped by features, "
        f"{unfused} by the fuser; {figures['stereo pairs']} with both images; "
        f"{len(located)} poses; {figures.get('restarts', 0)} restarts",
    )
    each = ", ".join(f"{n} {1e3 * s / images:.1f}" for n, s in zip(NODE_CLASSES, cpu, strict=True))
    yield "CPU", f"{cpu.sum() / (laps * LAP_S):.2f} cores at that rate: {each} ms a pair"
    if in_real_time:
        delays = np.percentile([sent - stamp for stamp, sent in located.items()], [50, 99, 100])
        text = "median {:.0f}; 99th percentile {:.0f}; at most {:.0f} ms".format(*delays / 1e6)
        yield "From image stamp to the sending of `/vil/pose`", text
    yield "Minutes of data", ", ".join(f"{each:.1f}" for each in megabytes)
    for name, sizes in zip(NODE_CLASSES, np.transpose(list(megabytes.values())), strict=True):
        yield f"Allocated by `{name}` then", ", ".join(f"{mb:.1f}" for mb in sizes) + " MB"


def _keep_in_step(output: Tap, stamp_ns: int) -> None:
    """Not for ever, since a filter that restarts gives no odometry."""
    wanted_ns, deadline = (
        stamp_ns - (_FRAMES_AHEAD + 0.5) * NS_PER_S / RATE_HZ,
        time.monotonic() + 1,
    )
    while next(reversed(output.sent_ns()), 0) < wanted_ns and time.monotonic() < deadline:
        time.sleep(0.002)
