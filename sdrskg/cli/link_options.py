"""Options that the commands which run a link have in common."""

from pathlib import Path

import click

PATH = click.Path(path_type=Path)

schedule_option = click.option(
    "--schedule",
    type=click.Choice(["parallel", "sequential"], case_sensitive=False),
    default="parallel",
    show_default=True,
    help="Send data in the syndrome's frame, or only after Bob has confirmed the key.",
)
beta_option = click.option(
    "--beta",
    type=float,
    default=1e-4,
    show_default=True,
    metavar="B",
    help="Key bits per data bit; the link re-keys to keep to it. 1 is a one-time pad.",
)
weak_option = click.option(
    "--allow-weak-channel",
    is_flag=True,
    help="If the channel gives no key soon, go on under the PUF key and X25519 alone. Both sides must allow it.",
)
record_option = click.option(
    "--record", type=PATH, metavar="DIR", help="Record the samples as SigMF, for replay. They reveal the key."
)
