"""Ground that was seen before: the memory of it, the search, and what a match does to the state."""
