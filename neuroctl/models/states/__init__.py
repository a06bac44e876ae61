"""Sets of models from logs that hold the whole state."""
