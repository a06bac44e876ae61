"""Sets of models from inputs and measurements alone, in the state of a bank of filters."""
