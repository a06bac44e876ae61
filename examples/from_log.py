"""A design from a CSV log alone, and then the controller in a loop of your own."""

import tempfile

import numpy as np

import neuroctl
from plant_bridge import LinearPlant

with tempfile.TemporaryDirectory() as folder:
    _, sample = neuroctl.init("motor", folder)
    log = neuroctl.read_log(
        sample, time="time", time_unit="s", inputs="voltage", states=["angle", "speed", "current"], outputs="angle"
    )

design = neuroctl.design(neuroctl.Scenario(agents=[neuroctl.Agent(name="motor", target=3.0, log=log)]))
print(*design.choices, sep="\n")
print(f"in the long run, the angle stays within {design.certificate['lif'].delta / 2:.2f} of 3 ({design.noise})")

controller = neuroctl.SteppingController(design, units="lif")
# This stands in for the rig.
rig = LinearPlant([[0, 1, 0], [0, -2, 40], [0, -1.5, -25]], [[0], [0], [10]]).start(controller.dt)
for _ in range(round(15 / controller.dt)):
    tick = controller.step(rig.x)
    rig.step(np.zeros(1))
    rig.kick(tick.impulse)
print(f"angle: {rig.x[0]:.2f}")
