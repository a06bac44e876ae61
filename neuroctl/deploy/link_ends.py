"""One agent's two ends of a design's links."""

import secrets

from neuroctl.designs.design import Design
from neuroctl.designs.identity import design_number
from neuroctl.synthesis.controller import AgentDesign
from spiking_controller.messages import Inbox, Outbox


class LinkEnds:
    def __init__(self, design: Design, agent: AgentDesign, tick: float) -> None:
        assert design.links is not None
        self.design_number = design_number(design)
        self.outbox = Outbox(design.links, agent.name, tick, self.design_number, boot=secrets.randbits(32))
        self.inbox = Inbox(design.links, agent.name, tick, self.design_number, design.move_time)
