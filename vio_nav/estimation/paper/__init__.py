"""The published three-frame method, and the two methods that take the sensors as they come."""
