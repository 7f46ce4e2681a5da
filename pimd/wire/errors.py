"""The exception that all decoders raise."""


class DecodeError(ValueError):
    """The bytes are not a valid message.

    `reason` is one of a fixed set of words, such as "truncated", and is used as the name of a drop
    counter. The text of the exception gives the detail.
    """

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
