"""From a set of models to a gain that holds for all of them."""
