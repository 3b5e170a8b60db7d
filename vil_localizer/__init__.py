"""Visual-inertial localization in a prior map.

Modules and names that start with an underscore are private.
"""

__version__ = "0.1.0"
