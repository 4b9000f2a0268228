"""What an autopilot is sent, and when."""
