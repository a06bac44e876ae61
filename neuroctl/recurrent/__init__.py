"""The whole controller as a recurrent network: each signal's step, the wiring, and the error that they add."""
