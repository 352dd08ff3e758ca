"""Readers for the files that users bring: starts, formations and recorded pedestrians."""

from .points import read_points
from .recording import read_tracks
from .tracks import Tracks

__all__ = ["Tracks", "read_points", "read_tracks"]
