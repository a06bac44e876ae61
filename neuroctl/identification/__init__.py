"""From logs to the set of models that fit them, and to what speaks against that set."""
