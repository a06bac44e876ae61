"""Spiking units that encode a command as fixed-weight impulses: arrays in, Brian2 objects out.

Describing units needs no Brian2: it is imported on the first use of a group.
"""

import importlib
from typing import TYPE_CHECKING, Any

from brian_models.chip import ChipLimits
from brian_models.units import Units, coupled_units, general_lif_units, lif_units

if TYPE_CHECKING:
    from brian_models.groups import UnitGroup
    from brian_models.link_group import LinkGroup
    from brian_models.recurrent_group import RecurrentGroup

__all__ = [
    "ChipLimits",
    "LinkGroup",
    "RecurrentGroup",
    "UnitGroup",
    "Units",
    "coupled_units",
    "general_lif_units",
    "lif_units",
]


_GROUPS = {"UnitGroup": "groups", "LinkGroup": "link_group", "RecurrentGroup": "recurrent_group"}


def __getattr__(name: str) -> Any:
    if name in _GROUPS:
        return getattr(importlib.import_module(f"brian_models.{_GROUPS[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
