"""The controller itself, apart from its units: the control law, soft moves, and the same in integers.

It needs NumPy and SciPy alone. `neuroctl` designs it, and `plant_bridge` couples it to plants.
"""

from spiking_controller.feedback import Feedback

__all__ = ["Feedback"]
