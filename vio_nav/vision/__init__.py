"""Feature detection, matching, sub-pixel tracking and place recognition."""
