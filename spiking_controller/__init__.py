"""The controller itself: the control law, soft moves, links, and its forms in integers and neurons.

It needs NumPy and SciPy alone. `neuroctl` designs it, and `plant_bridge` couples it to plants.
"""

from spiking_controller.feedback import Feedback
from spiking_controller.links import Links
from spiking_controller.recurrent import RecurrentNetwork

__all__ = ["Feedback", "Links", "RecurrentNetwork"]
