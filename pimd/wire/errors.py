"""The one error that a decoder raises."""


class DecodeError(ValueError):
    """Bytes that are no valid message.

    `reason` is one of a fixed set of words, so it can name a counter; the text gives the detail.
    """

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
