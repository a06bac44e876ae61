"""The controller at work: in your own loop, or on a device."""
