"""The files of a bag, and the messages in them."""

from .parts import bag_files
from .reader import BagReader, messages_in, topic_types
