"""The controller outside the simulator: stepped from Python, or exported."""
