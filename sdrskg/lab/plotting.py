"""The look of the plots in reports and sweeps."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib.style

from sdrskg.lab.figures.chart import BLUE, GREEN, ORANGE

PLACE_COLOURS = {"alice": BLUE, "bob": ORANGE, "eve": GREEN}

_STYLE = {
    "text.parse_math": False,  # a user's name with dollar signs is no formula
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#55616e",
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 8),
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e8ec",
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "sdrskg",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],  # a browser may lack the first; the second is as wide
}


@contextmanager
def plain_style() -> Iterator[None]:
    """Draw and save inside this. It sets the user's matplotlibrc aside, which might hand text to TeX."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
