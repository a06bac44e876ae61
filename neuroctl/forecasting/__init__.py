"""What a design expects of a run."""
