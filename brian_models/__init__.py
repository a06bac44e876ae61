"""Spiking units that encode a command as fixed-weight impulses: arrays in, Brian2 objects out.

Describing units needs no Brian2: it is imported on the first use of `UnitGroup`.
"""

from typing import TYPE_CHECKING, Any

from brian_models.chip import ChipLimits
from brian_models.units import Units, coupled_units, general_lif_units, lif_units

if TYPE_CHECKING:
    from brian_models.groups import UnitGroup

__all__ = ["ChipLimits", "UnitGroup", "Units", "coupled_units", "general_lif_units", "lif_units"]


def __getattr__(name: str) -> Any:
    if name == "UnitGroup":
        from brian_models.groups import UnitGroup

        return UnitGroup
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
