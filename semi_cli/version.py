"""The versions of the package and of what it writes."""

__version__ = "0.1.0"

FORMAT_VERSION = 1
"""Version of the run folder and of every JSON document."""
