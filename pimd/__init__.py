"""A PIM-SM multicast router for Linux."""
