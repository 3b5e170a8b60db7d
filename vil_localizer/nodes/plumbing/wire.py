"""The bytes of two messages whose Python objects would cost more than all that is done with them.

They are in plain CDR: four bytes that give the byte order, then each field aligned to its size.
"""

import struct
from collections.abc import Collection

import numpy as np

from ..._base import NS_PER_S, Array
from ...geometry import quaternion_of
from ...messages import ImuSample

_LITTLE_ENDIAN = b"\0\1\0\0"
_PREFIX = len(_LITTLE_ENDIAN)
STAMP = slice(_PREFIX, _PREFIX + 8)  # of any message that begins with a header
_RATE, _FORCE = 4 + 9, 4 + 9 + 3 + 9  # among an Imu's numbers; each vector has a covariance
StampedPose = tuple[int, bytes]


def read_imu(message: bytes) -> tuple[ImuSample, str]:
    """A sensor_msgs Imu's sample and frame."""
    order = "<" if message[1] & 1 else ">"
    seconds, nanoseconds, length = struct.unpack_from(order + "iII", message, _PREFIX)
    end = 12 + length  # of the frame's name, with its zero
    numbers = struct.unpack_from(order + "28d", message, _PREFIX + end + -end % 8)
    rate, force = np.array(numbers[_RATE : _RATE + 3]), np.array(numbers[_FORCE:])
    frame = message[_PREFIX + 12 : _PREFIX + end - 1].decode(errors="replace")
    return ImuSample(seconds * NS_PER_S + nanoseconds, rate, force), frame


def stamped_pose(stamp_ns: int, T: Array) -> StampedPose:
    return stamp_ns, struct.pack("<7d", *T[:3, 3], *quaternion_of(T))


def path_bytes(stamp_ns: int, frame: str, poses: Collection[StampedPose]) -> bytes:
    """A nav_msgs Path."""
    name = struct.pack("<I", len(frame.encode()) + 1) + frame.encode() + b"\0"
    body = bytearray(struct.pack("<iI", *divmod(stamp_ns, NS_PER_S)) + name)
    body += bytes(-len(body) % 4) + struct.pack("<I", len(poses))
    for pose_ns, pose in poses:
        body += struct.pack("<iI", *divmod(pose_ns, NS_PER_S)) + name
        body += bytes(-len(body) % 8) + pose
    return _LITTLE_ENDIAN + body
