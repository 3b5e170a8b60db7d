"""Visual-inertial localization in a prior map.

For users are the names in each package's `__all__`, and those without an underscore in `config`,
`errors`, `messages` and `pipeline`. All else is private, also what an `__init__` only imports: that
is what its package offers to the others.
"""

__version__ = "0.1.0"
