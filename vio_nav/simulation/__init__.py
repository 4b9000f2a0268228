"""Generated flights, and the paper's own simulation."""
