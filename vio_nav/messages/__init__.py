"""Converts ROS messages to samples and back, for bags and live topics alike."""
