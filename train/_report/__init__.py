"""Figures and the HTML page of one run, and the table of a sweep."""

from .page import write_report
from .playback import Playback

__all__ = ["Playback", "write_report"]
