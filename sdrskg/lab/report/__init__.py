"""One self-contained HTML page about a run: plots of the channels, the ledger and the frames, and no secret."""

from sdrskg.lab.report.destination import check_report_path
from sdrskg.lab.report.key_page import write_key_report
from sdrskg.lab.report.link_page import write_link_report

__all__ = ["check_report_path", "write_key_report", "write_link_report"]
