"""From recordings to the set of models that fit them."""
