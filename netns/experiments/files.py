"""Writes an experiment's outcome to files: two CSV tables, and a plot for each figure."""

import csv
import io
import tempfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from netns.errors import LabError
from netns.experiments.model import Row
from netns.experiments.runner import Outcome


def can_plot() -> bool:
    return find_spec("matplotlib") is not None


def prepare(directory: Path) -> None:
    """Create the output directory and check that it is writable, before any trial runs."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except FileExistsError:
        raise LabError(f"{directory} is a file; name a directory for the output") from None
    except OSError as error:
        raise LabError(f"cannot write to {directory}: {error.strerror}") from None


def write(outcome: Outcome, directory: Path, format: str = "png") -> list[Path]:
    """Write the files, and return their paths. `format` is that of the plots, "png" or "svg".

    If a trial failed or the experiment was interrupted, only NAME-unfinished.csv is written.
    """
    name = outcome.experiment.name
    if not outcome.complete:
        path = directory / f"{name}-unfinished.csv"
        return [_replace(path, _table(outcome.rows))] if outcome.rows else []
    written = [
        _replace(directory / f"{name}-runs.csv", _table(outcome.rows)),
        _replace(directory / f"{name}-summary.csv", _table(outcome.summary())),
    ]
    for figure in outcome.experiment.figures:
        path = directory / f"{name}-{figure.name}.{format}"
        if can_plot():
            from netns.experiments.plots import draw

            if picture := draw(figure, outcome.rows, format):
                written.append(_replace(path, picture))
                continue
        path.unlink(missing_ok=True)  # an old plot would not match the new tables
    return written


def _table(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    columns = list({column: None for row in rows for column in row})
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({k: f"{v:.9g}" if isinstance(v, float) else v for k, v in row.items()})
    return text.getvalue().encode()


def _replace(path: Path, data: bytes) -> Path:
    draft = path.with_name(f".{path.name}.new")
    try:
        draft.write_bytes(data)
        return draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise LabError(f"cannot write {path}: {error.strerror}") from None
