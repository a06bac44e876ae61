"""Sets of models about a gain, two lags and a dead time, which even one step can pin down."""
