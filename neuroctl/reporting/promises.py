"""What the certificate means for each output, in the user's own terms."""

from neuroctl.base.quantities import round_up
from neuroctl.designs.design import Design
from neuroctl.synthesis.speed import noise_spread


def promises(design: Design, most: int) -> list[str]:
    """Return a line for each output, such as "T1 stays within ±0.4 of 50"."""
    goals, lines = design.game.split(design.game.equilibrium), []
    lif, coupled = (design.certificate[kind].output_bounds for kind in ("lif", "coupled"))
    ranges = design.certificate["lif"].input_ranges
    for agent in design.agents[:most]:
        if agent.name not in lif or agent.name not in coupled:
            continue
        spreads = noise_spread(agent.models, agent.cost, agent.K)[1]
        for k, name in enumerate(agent.output_names):
            first, second = (round_up(bounds[agent.name][k]) for bounds in (lif, coupled))
            line = f"{name} stays within ±{first:g} of {goals[agent.name][k]:.6g}"
            line += f" (±{second:g} with coupled units)" if second != first else ""
            line += f", and the log's noise adds a deviation of {spreads[k]:.2g} to its readings" if agent.step else ""
            lines.append(f"{agent.name}: {line}" if len(design.agents) > 1 else line)
        for name, (low, high), limits in zip(
            agent.input_names, ranges.get(agent.name, ()), agent.law().bounds, strict=False
        ):
            lines.append(
                f"{name} rests at {(low + high) / 2:.4g} ± {(high - low) / 2:.2g}, "
                f"inside its limits of {limits[0]:g} and {limits[1]:g}"
            )
    return lines[:most]
