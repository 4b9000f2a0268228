"""The window of keyframes, and what feature tracks say about them."""
