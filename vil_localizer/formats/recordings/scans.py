"""Laser scans as sensor_msgs PointCloud2."""

from typing import Any

import numpy as np

from ...errors import InputError
from ...messages import Scan
from ..stamps import stamp_of

_FLOAT_TYPES = {7: "f4", 8: "f8"}


def scan_from_message(message: Any, source: str) -> Scan:
    fields = {field.name: field for field in message.fields}
    if any(axis not in fields or fields[axis].datatype not in _FLOAT_TYPES for axis in "xyz"):
        raise InputError(f"{source}: a scan has no floating-point fields x, y and z")
    order, shape = ">" if message.is_bigendian else "<", (message.height, message.width)
    strides = message.row_step or message.width * message.point_step, message.point_step
    if 0 in shape:
        return Scan(stamp_of(message), np.empty((0, 3)))
    try:
        axes = [
            np.ndarray(
                shape,
                order + _FLOAT_TYPES[fields[a].datatype],
                message.data,
                fields[a].offset,
                strides,
            )
            for a in "xyz"
        ]
    except (TypeError, ValueError):
        raise InputError(
            f"{source}: a scan has fewer bytes than its {shape[0] * shape[1]} points need"
        ) from None
    points = np.stack(axes, axis=-1).reshape(-1, 3).astype(np.float64)
    # Scanners write NaN or zeros where nothing came back.
    return Scan(stamp_of(message), points[np.isfinite(points).all(axis=1) & points.any(axis=1)])
