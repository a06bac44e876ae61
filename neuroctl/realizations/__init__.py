"""The controller in integers, and as a recurrent network."""
