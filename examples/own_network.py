"""The units and the hook inside your own Brian2 Network, with your own monitors."""

from brian2 import Network, SpikeMonitor, StateMonitor, ms, network_operation, prefs, second

import neuroctl
from brian_models import UnitGroup
from plant_bridge import Bridge, LinearPlant

prefs.codegen.target = "numpy"  # a run this short is over before Cython has compiled

design = neuroctl.design("motor")
motor = LinearPlant(A=[[0, 1, 0], [0, -2, 40], [0, -1.5, -25]], B=[[0], [0], [10]], C=[[1, 0, 0]])

units = UnitGroup(design.units("coupled"), dt=2 * ms)
bridge = Bridge([motor], design.feedback(), units)
spikes = SpikeMonitor(units)
states = StateMonitor(units, "z", record=True)
angles = []


@network_operation(dt=100 * ms)
def record_angle() -> None:
    angles.append(bridge.y[0])


Network(units, bridge, spikes, states, record_angle).run(15 * second)
print(f"spikes of each unit: {spikes.count[:]}; largest z: {states.z.max():.2g}; angle: {angles[-1]:.2f}")
