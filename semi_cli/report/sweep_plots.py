"""Plots of a figure along one axis of a sweep."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.figure import Figure

from semi_cli.report.canvas import CLAIM, colour, legend, reach

_MAX_TICKS = 10


@dataclass(frozen=True)
class Curves:
    """A line for each attack, over evenly spaced values of the axis."""

    axis: str
    ticks: Sequence[str]
    quantity: str
    lines: Mapping[str, Sequence[float]]
    bands: Mapping[str, Sequence[tuple[float, float]]] = field(default_factory=dict)
    claims: Sequence[float | None] = ()
    """Given where the quantity is an ε."""


def draw_curves(figure: Figure, curves: Curves) -> None:
    axes, places = figure.subplots(), np.arange(len(curves.ticks))
    marker = "o" if len(places) <= 30 else ""
    for index, (attack, values) in enumerate(curves.lines.items()):
        shade = colour(attack)
        axes.plot(places, values, marker=marker, color=shade, label=attack, zorder=3 - index / 100)
        if attack in curves.bands:
            low, high = np.transpose(curves.bands[attack])
            axes.fill_between(places, low, high, color=shade, alpha=0.15, linewidth=0)
    if curves.claims:
        highest = [*map(max, curves.lines.values()), *map(np.max, curves.bands.values())]
        end = reach(highest, curves.claims)
        axes.set_ylim(-0.03 * end, end)
        if any(claim is not None and claim < end for claim in curves.claims):
            claims = [np.nan if claim is None else min(claim, 1000 * end) for claim in curves.claims]
            axes.plot(places, claims, "_--", color=CLAIM, markersize=9, label="claim")
    step = -(-len(places) // _MAX_TICKS)
    axes.set_xticks(places[::step], curves.ticks[::step])
    axes.set(xlabel=curves.axis, ylabel=curves.quantity)
    legend(figure, axes)
