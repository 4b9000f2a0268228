"""One model for each sensor, and the rule that decides how far each is trusted."""
