"""Two spacecraft recorded and flown in Basilisk, with J2. It needs the `basilisk` extra."""

import neuroctl
from plant_bridge import BasiliskPlant

common = {
    "experiment": {"sample_time": 0.05, "samples": 400, "hold": 10, "amplitude": 20, "noise": [1e-3, 1e-3, 1e-4, 1e-4]}
}
agents = [
    neuroctl.Agent(name="leader", target=[0, 8], plant=BasiliskPlant(10.5, 1.1068e-3, x0=[-5, 5, 0, 0]), **common),
    neuroctl.Agent(name="follower", target=[-10, 10], neighbors="leader", plant=BasiliskPlant(11, 1.1068e-3), **common),
]
run = neuroctl.run(neuroctl.Scenario(agents=agents), units="lif").runs["lif"]
print(f"{run.spikes} spikes; E_F: {run.final(run.E_F):.2f}%; positions: {run.y[-1].round(1)}")
