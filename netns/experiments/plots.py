"""Draws a figure with matplotlib, an optional dependency. It needs no display."""

import io
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import matplotlib
import matplotlib.figure
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from netns.experiments.model import Figure, Row
from netns.experiments.statistics import estimate

# Markers and dashes let the lines be told apart in grey.
_MARKERS = "os^DvPX"
_DASHES = ("-", "--", ":", "-.")
# An SVG keeps its text as text, which makes it small, and is the same file for the same data.
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "pimd"}

Series = dict[str, list[Row]]


def draw(figure: Figure, runs: Sequence[Row], format: str = "png") -> bytes | None:
    """Return the figure as a PNG or an SVG, or None if no run belongs to it."""
    series: Series = {}
    for row in runs:
        wanted = all(row.get(column) == value for column, value in figure.where.items())
        if wanted and row.get(figure.y) is not None:
            series.setdefault(str(row[figure.series]), []).append(row)
    if not series:
        return None
    canvas = matplotlib.figure.Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = canvas.subplots()
    if figure.x is None:
        subtitle = _draw_distributions(axes, figure, series)
    else:
        subtitle = _draw_means(axes, figure, figure.x, series)
    values = [row[figure.y] for rows in series.values() for row in rows]
    # A confidence interval from few runs can reach far below zero, although no value is negative.
    # Limit the y axis to about the range of the values.
    if min(values) >= 0:
        low, high = axes.get_ylim()
        high = min(high, 1.1 * max(values)) if max(values) else 1
        axes.set_ylim(max(low, -0.03 * high), high)
    canvas.suptitle(figure.title)
    axes.set_title(subtitle, fontsize="small")
    axes.set(xlabel=figure.x_label, ylabel=figure.y_label)
    axes.grid(alpha=0.3)
    legend_title = figure.series.replace("_", " ")
    canvas.legend(title=legend_title, loc="outside lower center", ncols=4, frameon=False)
    picture = io.BytesIO()
    with matplotlib.rc_context(_SVG):
        metadata = {"Date": None} if format == "svg" else None
        canvas.savefig(picture, format=format, dpi=150, metadata=metadata)
    return picture.getvalue()


def _draw_means(axes: Axes, figure: Figure, x: str, series: Series) -> str:
    """Draw each series' means against `x`, and return a subtitle that says what a point is."""
    ticks = sorted({row[x] for rows in series.values() for row in rows})
    counts: list[int] = []
    for (label, rows), marker in zip(series.items(), cycle(_MARKERS)):
        samples: dict[float, list[float]] = {}
        for row in sorted(rows, key=lambda row: row[x]):
            samples.setdefault(row[x], []).append(row[figure.y])
        counts += map(len, samples.values())
        points = list(map(estimate, samples.values()))
        means = [point.mean or 0 for point in points]
        margins = [point.margin or 0 for point in points]
        drawn = axes.errorbar(
            list(samples), means, yerr=margins, label=label, marker=marker, markersize=4, capsize=3
        )
        if len(points) == 1 and len(ticks) > 1:  # this series does not depend on x
            axes.axhline(means[0], color=drawn[0].get_color(), linestyle=":", linewidth=1)
    if figure.log_x:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xticks(*_readable_ticks(axes, ticks))
    if max(counts) == 1:
        return "one run"
    return f"means of {_range_text(counts)} runs, with 95% confidence intervals"


def _readable_ticks(axes: Axes, ticks: list[float]) -> tuple[list[float], list[str]]:
    """Choose the values whose labels do not overlap, and return them with their labels."""
    positions = axes.xaxis.get_transform().transform(ticks)
    kept = [0]
    for index in range(1, len(ticks)):
        if positions[index] - positions[kept[-1]] >= 0.04 * (positions[-1] - positions[0]):
            kept.append(index)
    return [ticks[index] for index in kept], [str(ticks[index]) for index in kept]


def _draw_distributions(axes: Axes, figure: Figure, series: Series) -> str:
    """Draw each series' y values in ascending order, and return a subtitle that says so.

    The x axis is the share of the series' runs, from 0 to 1.
    """
    for (label, rows), dashes in zip(series.items(), cycle(_DASHES)):
        values = sorted(row[figure.y] for row in rows)
        shares = [number / len(values) for number in range(len(values) + 1)]
        axes.step(shares, [values[0], *values], label=label, linestyle=dashes)
    return f"{_range_text(list(map(len, series.values())))} runs for each line, in ascending order"


def _range_text(counts: list[int]) -> str:
    return f"{min(counts)}" if min(counts) == max(counts) else f"{min(counts)} to {max(counts)}"
