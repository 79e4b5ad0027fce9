"""Plots as images inside the page. Each is a small SVG of its own, so that a narrow screen can stack them."""

import base64
import io
import re
from collections.abc import Callable
from urllib.parse import quote

from matplotlib.figure import Figure
from PIL import Image

from sdrskg.lab.figures.chart import new_figure
from sdrskg.lab.plotting import plain_style
from sdrskg.lab.report.markup import Html, tag

Draw = Callable[[Figure], object]

WIDTH_IN = 3.9
_SMALL_IN = 2.1
_WIDE_IN = 10.5
_WIDE_SCREEN = "(min-width: 50rem)"
_RASTER_DPI = 130
_PALETTE_COLOURS = 128


def panel(description: str, draw: Draw, height_in: float = 3.0) -> Html:
    return tag("img", alt=description, src=_address(draw, WIDTH_IN, height_in))


def small_panel(description: str, draw: Draw) -> Html:
    return tag("img", alt=description, src=_address(draw, _SMALL_IN, 1.1 * _SMALL_IN), class_="small")


def wide_panel(description: str, draw: Draw, height_in: float = 2.4) -> Html:
    """It is drawn twice: shrunk to a phone's width, the wide one's labels could not be read."""
    wide = tag("source", media=_WIDE_SCREEN, srcset=_address(draw, _WIDE_IN, height_in).replace(" ", "%20"))
    return tag("picture", wide, panel(description, draw, height_in))


def _address(draw: Draw, width_in: float, height_in: float) -> str:
    text = io.StringIO()
    with plain_style():
        figure = new_figure(width_in, height_in)
        draw(figure)
        figure.savefig(
            text, format="svg", dpi=_RASTER_DPI, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    svg = text.getvalue()
    svg = re.sub(r"\s+", " ", svg[svg.index("<svg") :]).replace("> <", "><")
    svg = re.sub(r' d="[^"]*"', lambda path: re.sub(r"(\.\d)\d+", r"\1", path[0]), svg)  # to a tenth of a point
    svg = re.sub(r' transform="rotate\(-0 [^"]*"|(?<=<g) id="[^"]*"', "", svg)
    svg = re.sub(r'(?<=data:image/png;base64,)[^"]*', lambda png: _with_palette(png[0]), svg)
    return "data:image/svg+xml," + quote(svg, safe=" /:;=,+()")


def _with_palette(encoded: str) -> str:
    """A PNG of few colours takes a third of the room with a palette."""
    picture, smaller = Image.open(io.BytesIO(base64.b64decode(encoded))), io.BytesIO()
    picture.quantize(_PALETTE_COLOURS, Image.Quantize.FASTOCTREE).save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()
