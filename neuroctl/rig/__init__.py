"""From a scenario to a device and back: recording a log, and closing the loop."""
