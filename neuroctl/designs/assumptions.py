"""What a certificate takes for granted, in plain words."""

from collections.abc import Sequence

from neuroctl.base.codes import CONDITIONS
from neuroctl.base.wording import capitalised
from neuroctl.certificates.conditions import Conditions
from neuroctl.synthesis.controller import AgentDesign
from spiking_controller import Links


def assumptions_of(agents: Sequence[AgentDesign], conditions: Conditions, noise: str, recurrent: bool) -> list[str]:
    findings = [finding for agent in agents for finding in agent.models.findings]
    untested = dict.fromkeys(finding.code for finding in findings if finding.effect == "only-if")
    arithmetic = "No count or register saturates." if conditions.integer else "The arithmetic is exact."
    lines = [
        _about_plants(agents),
        _about_noise(noise),
        "In the logs, each input is exact, acts from its own row on, and is held until the next.",
        "Disturbances are constant, or have the stated frequencies. Beside a limit or a range, they are the log's.",
        _about_timing(conditions),
        f"No spike is lost, and in the long run no actuator is at a limit. {arithmetic}",
        *([_about_links(conditions.links)] if conditions.links else []),
        *(
            ["In the recurrent network, each move ends, and in the long run no neuron falls behind."]
            if recurrent
            else []
        ),
        *(f"{capitalised(CONDITIONS[code])}." for code in untested),
    ]
    if findings:
        lines.append("The warnings about the logs cast doubt on the first two of these.")
    return lines


def _about_plants(agents: Sequence[AgentDesign]) -> str:
    text = "Each plant is linear, and no mode is too fast for its log's sampling."
    if any(agent.step for agent in agents):
        text += " The filters of a design from inputs and outputs can express its plant,"
        text += " and its bounds hold at its samples."
    if not all(agent.step for agent in agents):
        text += " A log with `states` holds its plant's whole state."
    return text


def _about_noise(noise: str) -> str:
    if noise == "stated":
        return "The measurement errors in the logs kept within the stated bounds."
    return (
        f"The noise is {noise} for each agent: it was judged from the residuals, as independent noise. "
        "This is a statistical statement, not a guarantee."
    )


def _about_timing(conditions: Conditions) -> str:
    if conditions.ideal:
        return "The loop has no time step but the design's own, no delay, and exact sensors."
    return f"The loop runs with {conditions}, and its units keep up. The bounds hold at its ticks."


def _about_links(links: Links) -> str:
    timing = f"takes at most {links.delay:g} s" if links.delay else "is heard at the next tick"
    losses = (
        f"at most {links.lost_in_a_row} in a row of each output's own are lost"
        if links.lost_in_a_row
        else "none is lost"
    )
    return f"Each message between agents {timing}, and on each link {losses}."
