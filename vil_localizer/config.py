"""The settings. The same keys serve the YAML file, ROS parameters and `--set`."""

import difflib
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from .errors import ConfigError


class Config(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    max_tracks: int = Field(default=150, ge=20, le=2000)
    max_keypoints: int = Field(default=800, ge=50, le=5000)
    keyframe_interval_s: float = Field(default=0.45, gt=0)
    use_stereo: bool = True

    descriptor_index: Literal["multi_index", "random_grids", "exact"] = "multi_index"
    match_filter: Literal["voting", "covisibility"] = "voting"
    map_memory_mb: float = Field(default=500.0, gt=0)

    max_error_px: float = Field(default=4.0, gt=0)
    min_inliers: int = Field(default=10, ge=4)

    initial_position_sigma: float = Field(default=0.3, gt=0)
    initial_yaw_sigma_deg: float = Field(default=4.0, gt=0)

    cloud_adjustment: Literal["hybrid", "rigid", "non_rigid"] = "non_rigid"
    rigid_adjustments: int = Field(default=5, ge=1)

    window_size: int = Field(default=16, ge=6, le=60)
    pixel_sigma_px: float = Field(default=1.0, gt=0)
    imu_noise_scale: float = Field(default=1.0, gt=0)
    gravity: float = Field(default=9.81, gt=0)
    map_tilt_sigma_deg: float = Field(default=0.5, gt=0)
    max_position_sigma: float = Field(default=1.0, gt=0)

    image_topic: str = ""
    right_image_topic: str = ""
    imu_topic: str = ""
    accel_topic: str = ""
    scan_topic: str = ""
    map_frame: str = Field(default="map", min_length=1)
    odom_frame: str = Field(default="odom", min_length=1)
    base_frame: str = Field(default="base_link", min_length=1)
    odom_tf: Literal["auto", "own", "external"] = "auto"
    transform_tolerance: float = Field(default=0.2, ge=0)

    mask: str = ""
    right_mask: str = ""

    wheel_topic: str = ""
    wheel_base: Literal["differential", "ackermann", "omnidirectional"] = "differential"
    fix_topic: str = ""

    @property
    def camera_topics(self) -> tuple[str, str]:
        """The left and the right image topic, as far as they are set and used."""
        return self.image_topic, self.right_image_topic if self.use_stereo else ""


def make_config(settings: Mapping[str, Any], source: str = "settings") -> Config:
    """Check `settings`; `source` names where they came from in an error."""
    for key in settings:
        if key not in Config.model_fields:
            near = difflib.get_close_matches(str(key), Config.model_fields, n=1)
            hint = f"did you mean '{near[0]}'?" if near else "docs/configuration.md lists the keys"
            raise ConfigError(f"{source}: unknown setting '{key}'; {hint}")
    try:
        return Config(**settings)
    except ValidationError as error:
        first = error.errors()[0]
        raise ConfigError(
            f"{source}: {first['loc'][0]} is {first['input']!r}: {first['msg'].lower()}"
        ) from None
