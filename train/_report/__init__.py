"""Figures and the HTML page of one run, and the table of a sweep."""

from .page import write_report
from .playback import Playback, Protection
from .summary import format_number, verdict_lines

__all__ = ["Playback", "Protection", "format_number", "verdict_lines", "write_report"]
