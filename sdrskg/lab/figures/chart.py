"""A drawing with its numbers, and the look that all figures share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

Row = dict[str, float]

BETA_LABEL = "β, key bits per data bit"
# Told apart by readers with any common colour blindness (Okabe and Ito's palette).
BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#666666"
STYLES: Mapping[str, Mapping[str, Any]] = {
    "greedy": {"label": "parallel, greedy", "color": BLUE, "marker": "o", "markersize": 4},
    "knapsack": {"label": "parallel, knapsack", "color": GREEN, "marker": "x", "linestyle": ":"},
    "sequential": {"label": "sequential", "color": ORANGE, "marker": "s", "markersize": 4, "linestyle": "--"},
}


@dataclass(frozen=True)
class Chart:
    title: str
    rows: list[Row]
    figure: Figure


def new_figure(width_in: float = 6.4, height_in: float = 4.4) -> Figure:
    """Made without pyplot, so it needs no display and leaves the caller's back end alone."""
    return Figure(figsize=(width_in, height_in), layout="constrained")


def plot_against_beta(axes: Axes, rows: Sequence[Row], column: str, **style: Any) -> None:
    axes.semilogx([row["beta"] for row in rows], [row[column] for row in rows], **style)


def label_axes(axes: Axes, quantity: str, legend_at: Any = "lower left") -> None:
    axes.set(xlabel=BETA_LABEL, ylabel=quantity)
    axes.grid(alpha=0.3)
    axes.legend(loc=legend_at, fontsize=9)
