"""EuRoC folders and bags, and the sensor messages in them."""

from .detect import open_recording
from .euroc import read_imu_table
from .euroc_writer import write_euroc, write_wheels
from .images import describe_image, image_from_message, read_image
from .imu_stream import ImuStream
from .recording import Recording, StereoPairer, imu_from_message
from .sensor_tables import ImageTable, ImuTable, WheelTable
from .side_by_side import is_side_by_side, split_eyes
from .storage import BagReader, bag_files, messages_in, topic_types
from .vehicle import fix_from_message, wheels_from_message
