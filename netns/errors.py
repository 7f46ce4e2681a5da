"""The exception for errors that a lab reports to its user."""


class LabError(Exception):
    """A lab cannot do what was asked. The message names the place, the cause and the remedy."""
