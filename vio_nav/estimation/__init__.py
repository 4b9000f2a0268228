"""From samples to estimates. Nothing here knows of ROS or files."""
