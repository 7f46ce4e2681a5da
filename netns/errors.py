"""The one exception that a lab raises for a person to read."""


class LabError(Exception):
    """A lab cannot do what was asked. The text names the place, the cause and the way out."""
