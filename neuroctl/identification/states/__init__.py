"""The sets for logs that hold the whole state."""
