"""EuRoC folders and bags, and the sensor messages in them."""

from .bag_files import bag_files as files_of_bag
from .bag_files import messages_in, reading, topic_types
from .detect import open_recording
from .euroc import read_imu_table
from .euroc_writer import write_euroc, write_wheels
from .images import image_from_message, read_image
from .imu_stream import ImuStream
from .recording import Recording, StereoPairer, imu_from_message
from .side_by_side import is_side_by_side, split_eyes
from .vehicle import fix_from_message, wheels_from_message
