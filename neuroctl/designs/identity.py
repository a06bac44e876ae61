"""The number by which a message between agents names its design."""

import hashlib
import json

from neuroctl.designs.design import Design


def design_number(design: Design) -> int:
    """Return 32 bits from the names, the gains and the thresholds. Targets and limits may differ between boards."""
    assert design.links is not None
    parts = [[agent.name, agent.K.tolist(), design.links.thresholds[agent.name].tolist()] for agent in design.agents]
    return int.from_bytes(hashlib.sha256(json.dumps(parts).encode()).digest()[:4], "little")
