"""Simulation. An engine is a function from a Job to a Trace; `simulate` makes a Run of it."""
