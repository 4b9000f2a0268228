"""Findings about the set-up, for the log and for `check`. They do not steer the filter."""
