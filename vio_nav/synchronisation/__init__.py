"""Samples put in time order, and read at the moments of the frames."""
