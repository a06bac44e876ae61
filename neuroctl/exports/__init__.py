"""The controller in forms that run without neuroctl."""
