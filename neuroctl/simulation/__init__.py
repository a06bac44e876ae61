"""From a design to a judged run, on any engine."""
