"""Checks whether a recording is usable, and what to set."""
