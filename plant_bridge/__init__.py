"""Plants, and the network_operation that couples them to a Brian2 group.

Brian2 is imported on the first use of `Bridge`, and Basilisk on the first step of a `BasiliskPlant`.
"""

from typing import TYPE_CHECKING, Any

from plant_bridge.basilisk import BasiliskPlant
from plant_bridge.channels import Imperfections
from plant_bridge.devices import Device, TCLabBoard, TCLabEmulator
from plant_bridge.linear import LinearPlant, clohessy_wiltshire
from plant_bridge.ode import OdePlant
from plant_bridge.protocol import Plant, Stepper
from spiking_controller.feedback import Feedback

if TYPE_CHECKING:
    from plant_bridge.hook import Bridge

__all__ = [
    "BasiliskPlant",
    "Bridge",
    "Device",
    "Feedback",
    "Imperfections",
    "LinearPlant",
    "OdePlant",
    "Plant",
    "Stepper",
    "TCLabBoard",
    "TCLabEmulator",
    "clohessy_wiltshire",
]


def __getattr__(name: str) -> Any:
    if name == "Bridge":
        from plant_bridge.hook import Bridge

        return Bridge
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
