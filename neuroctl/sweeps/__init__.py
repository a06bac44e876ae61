"""Many runs of one scenario, with keys varied."""
