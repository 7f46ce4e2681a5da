"""Draws a figure with matplotlib, an optional dependency. It uses no display or global state."""

import io
from collections.abc import Sequence
from itertools import cycle

import matplotlib.figure
from matplotlib.ticker import NullLocator

from netns.experiments.model import Figure, Row

_MARKERS = "os^Dv"  # so that the lines can be told apart in grey


def draw(figure: Figure, summary: Sequence[Row]) -> bytes | None:
    """Return the figure as a PNG, or None if the run had no case for it."""
    series: dict[str, list[Row]] = {}
    for row in summary:
        wanted = all(row.get(column) == value for column, value in figure.where.items())
        if wanted and row[figure.y] is not None:
            series.setdefault(str(row[figure.series]), []).append(row)
    if not series:
        return None
    canvas = matplotlib.figure.Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = canvas.subplots()
    for (label, rows), marker in zip(series.items(), cycle(_MARKERS)):
        rows.sort(key=lambda row: row[figure.x])
        drawn = axes.errorbar(
            [row[figure.x] for row in rows],
            [row[figure.y] for row in rows],
            yerr=[row[f"{figure.y}_ci95"] or 0 for row in rows],
            label=label,
            marker=marker,
            markersize=4,
            capsize=3,
        )
        if len(rows) == 1:  # it does not depend on x
            axes.axhline(rows[0][figure.y], color=drawn[0].get_color(), linestyle=":", linewidth=1)
    points = [row for rows in series.values() for row in rows]
    if figure.log_x:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    ticks = sorted({row[figure.x] for row in points})
    if len(ticks) <= 12:
        axes.set_xticks(ticks, map(str, ticks))
    runs = min(row["runs"] for row in points)
    basis = f"means of {runs} runs, with 95% confidence intervals" if runs > 1 else "one run"
    canvas.suptitle(figure.title)
    axes.set_title(basis, fontsize="small")
    axes.set(xlabel=figure.x_label, ylabel=figure.y_label)
    axes.grid(alpha=0.3)
    canvas.legend(loc="outside lower center", ncols=3, frameon=False)
    picture = io.BytesIO()
    canvas.savefig(picture, format="png", dpi=150)
    return picture.getvalue()
