"""Puts samples on one clock and in time order, and interpolates them at the frames' times."""
