"""What the nodes are built from: the codec, sensor inputs and TF."""

from .base import ERROR, OK, WARN, Health, StageNode
from .codec import decode, encode
from .executor import LeanExecutor
from .imu_input import ImuInput
from .inbox import Inbox, OnDemand, never
from .last_pose import LastPose
from .outputs import Outputs
from .rig_source import await_rig, latch_rig
from .sensor_input import SensorInput
from .tf import TfListener, latch_transforms, transform_message
from .vehicle_input import VehicleInput
