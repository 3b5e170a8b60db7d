"""The filter's first state."""

from .initializer import Initializer, Start
from .mount import MountCheck
