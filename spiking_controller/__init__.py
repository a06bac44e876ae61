"""The controller itself, apart from its units: the control law, soft moves, links, and the same in integers.

It needs NumPy and SciPy alone. `neuroctl` designs it, and `plant_bridge` couples it to plants.
"""

from spiking_controller.feedback import Feedback
from spiking_controller.links import Links

__all__ = ["Feedback", "Links"]
