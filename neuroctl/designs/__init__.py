"""A design: how it is made, held and stored, and what it expects of a run."""
