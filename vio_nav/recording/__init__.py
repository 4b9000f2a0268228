"""Reads, writes and imports recordings: bags and trajectory files."""
