"""Stores each trial's rows as soon as the trial ends, so that an experiment can be resumed."""

import json
from contextlib import suppress
from pathlib import Path

from netns.errors import LabError
from netns.experiments.model import Case, Row


class Journal:
    """A file with one line of JSON for each finished trial."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._trials: dict[str, list[Row]] = {}
        try:
            lines = path.read_bytes().splitlines() if path.exists() else []
        except OSError as error:
            raise LabError(f"cannot read {path}: {error.strerror}") from None
        for line in lines:
            # A line is incomplete if the process was killed. That trial then runs again.
            with suppress(ValueError, KeyError, TypeError):
                trial = json.loads(line)
                self._trials[_key(trial["case"], trial["seed"])] = trial["rows"]

    def get(self, case: Case, seed: int) -> list[Row] | None:
        return self._trials.get(_key(case, seed))

    def add(self, case: Case, seed: int, rows: list[Row]) -> None:
        self._trials[_key(case, seed)] = rows
        try:
            with self._path.open("a", encoding="utf-8") as file:
                # The line break comes first, to separate this line from an incomplete one.
                file.write("\n" + json.dumps({"case": dict(case), "seed": seed, "rows": rows}))
        except OSError as error:
            raise LabError(f"cannot write {self._path}: {error.strerror}") from None


def _key(case: Case, seed: int) -> str:
    return json.dumps([dict(case), seed], sort_keys=True)
