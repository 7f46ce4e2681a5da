"""A PIM-SM multicast router for Linux."""

__version__ = "0.1.0"
