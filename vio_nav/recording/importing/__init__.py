"""Converts photos, video, logs and data sets to a bag. What the source lacks is absent from it."""
