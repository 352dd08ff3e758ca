"""Barriers say what is safe. They know no solver."""
