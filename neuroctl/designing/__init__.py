"""From a scenario to a design."""
