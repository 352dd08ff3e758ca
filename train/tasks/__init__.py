"""Tasks, one to a file."""
