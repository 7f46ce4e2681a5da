"""Error messages for bad input. Each names the place, the cause and, if possible, the fix."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import TypeAlias

KeyPath: TypeAlias = tuple[str | int, ...]  # the keys and list positions that lead to a value

LONGEST_QUOTE = 60  # the most characters of the user's input that a message repeats


class InputError(ValueError):
    """An error in the user's input. Its text is `place: key.path: cause`.

    `place` says which input it is, such as a file's name and a line number.
    """

    def __init__(self, cause: str, place: str = "", path: Sequence[str | int] = ()) -> None:
        super().__init__(": ".join(part for part in (place, path_text(path), cause) if part))


def path_text(path: Sequence[str | int]) -> str:
    """Format a path of keys and list positions, such as `links[3].delay`."""
    # `quoted` shortens and escapes a key, and [1:-1] removes its quotes again.
    parts = (f"[{key}]" if isinstance(key, int) else f".{quoted(key)[1:-1]}" for key in path)
    return "".join(parts).removeprefix(".")


def quoted(value: object) -> str:
    """Quote a value for a message: on one line, shortened, with unprintable characters escaped."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:LONGEST_QUOTE])
    ellipsis = "..." if len(text) > LONGEST_QUOTE else ""
    return f'"{shown}{ellipsis}"'


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return `; did you mean ...?` with the closest known word, or "" if none is close."""
    by_lower = {each.lower(): each for each in known}
    close = get_close_matches(word[:LONGEST_QUOTE].lower(), by_lower, n=1)
    return f"; did you mean {quoted(by_lower[close[0]])}?" if close else ""
