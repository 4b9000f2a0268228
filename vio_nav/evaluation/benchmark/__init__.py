"""Time and memory, measured side by side with a yardstick."""
