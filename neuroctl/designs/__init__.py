"""A design, and what is certified about it."""
