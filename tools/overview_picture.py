"""Draw the README's picture from a real demo run: the three channels, and the ledger.

python tools/overview_picture.py docs/img/overview.png
"""

import argparse
import io
from pathlib import Path

from PIL import Image

from sdrskg.lab.figures.chart import new_figure
from sdrskg.lab.links.demo import simulate_link
from sdrskg.lab.plotting import PLACE_COLOURS, plain_style
from sdrskg.lab.report.channels import LEVEL_LABEL, draw_map
from sdrskg.lab.report.link_page import channels_of
from sdrskg.lab.report.waterfall import draw_waterfall, steps_of


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    result = simulate_link(seed=arguments.seed)
    if not result.ok:
        raise SystemExit(f"the link failed: {result.reason}")
    (session,) = result.sessions
    channels, correlation = channels_of(session, result.profile), session.correlation()
    png = io.BytesIO()
    with plain_style():
        figure = new_figure(10, 4.4)
        left, right = figure.subfigures(1, 2, width_ratios=(3, 2), wspace=0.04)
        maps = left.subplots(3, sharex=True)
        for axes, place in zip(maps, channels.traces, strict=True):
            image = draw_map(axes, channels, place)
            likeness = f": correlation with Alice's {correlation[place]:.3f}" if place in correlation else ""
            axes.set_title(f"{place.title()}'s channel{likeness}", color=PLACE_COLOURS[place])
            axes.label_outer()
        for axes in maps[::2]:
            axes.set_ylabel("")
        left.colorbar(image, ax=maps, label=LEVEL_LABEL, pad=0.02, aspect=35)
        ledger = right.subplots()
        draw_waterfall(ledger, steps_of(session.ledger, session.own.raw_bits))
        ledger.set_title("The ledger, from raw bits to key")
        figure.savefig(png, dpi=150)
    Image.open(png).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(arguments.out, optimize=True)
    print(f"{arguments.out}: {arguments.out.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
