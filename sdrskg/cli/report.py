"""`--report`, for the commands that draw a key."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

report_option = click.option(
    "--report",
    type=click.Path(path_type=Path),
    metavar="FILE.html",
    help="Write one page with plots of the run. They reveal the key.",
)


def check_report(report: Path | None, *used: Path | str | None) -> None:
    """Call it before the work, with every file and folder that the command reads or writes."""
    if report:
        from sdrskg.lab.report import check_report_path

        check_report_path(report, [_expanded(str(path)) for path in used if path])


def _expanded(name: str) -> Path:
    """As `--puf file:~/...` is read."""
    return Path(name).expanduser() if name.startswith("~/") else Path(name)


def link_report(report: Path | None, *arguments: Any, **options: Any) -> Callable[[], None] | None:
    """`write_link_report` for `finish` to call, if a report was asked for."""
    if not report:
        return None
    from sdrskg.lab.report import write_link_report

    return lambda: write_link_report(report, *arguments, **options)


def key_report(report: Path | None, *arguments: Any) -> Callable[[], None] | None:
    """The same for `write_key_report`."""
    if not report:
        return None
    from sdrskg.lab.report import write_key_report

    return lambda: write_key_report(report, *arguments)
