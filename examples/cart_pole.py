"""A nonlinear cart-pole near upright: recorded in brief runs, and balanced by spikes while it moves 20 cm."""

import numpy as np

import neuroctl
from plant_bridge import OdePlant

CART, POLE, LENGTH, GRAVITY = 1.0, 0.2, 0.5, 9.81


def cart_pole(t: float, state: np.ndarray, force: np.ndarray) -> list[float]:
    _, speed, angle, turning = state
    sin, cos = np.sin(angle), np.cos(angle)
    acceleration = (force[0] + POLE * sin * (LENGTH * turning**2 - GRAVITY * cos)) / (CART + POLE * sin**2)
    return [speed, acceleration, turning, (GRAVITY * sin - acceleration * cos) / LENGTH]


agent = neuroctl.Agent(
    name="cart",
    target=0.2,
    plant=OdePlant(cart_pole, x0=[0, 0, 0, 0], inputs=1, C=[[1, 0, 0, 0]]),
    # The pole falls within a second, so ten short, gentle runs are pooled.
    experiment={
        "sample_time": 0.005,
        "samples": 80,
        "repeats": 10,
        "hold": 8,
        "amplitude": 0.3,
        "spread": [0.02, 0.02, 0.003, 0.01],
        "noise": 1e-5,
    },
)
run = neuroctl.run(neuroctl.Scenario(agents=[agent]), units="lif").runs["lif"]
print(f"{run.spikes} spikes; position: {run.y[-1, 0]:.2f} m; largest angle: {np.abs(run.x[:, 2]).max():.3f} rad")
