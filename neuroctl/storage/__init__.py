"""design.json, of every released format."""
