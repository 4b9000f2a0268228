"""Camera model, ORB matching and sub-pixel tracking."""
