"""Hydra config groups, and experiment overlays that hold only what differs."""
