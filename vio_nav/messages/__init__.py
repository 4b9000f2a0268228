"""ROS messages to samples and back: one copy, for bags and live topics."""
