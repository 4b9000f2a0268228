"""Messages to samples, for bags and live topics alike, and the reading of bags."""
