"""The release, and the version of the bundle format that it writes."""

__version__ = "0.4.0.dev0"
FORMAT_VERSION = 1
