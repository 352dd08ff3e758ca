"""Measurements for the docs. Speeds are ratios to a peer in the same run."""
