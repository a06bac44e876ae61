"""How much delay does the motor's loop survive on a chip with Loihi-like numeric limits?"""

import neuroctl

scenario = neuroctl.load_scenario("motor").changed(
    {"decay_rate": 0.3, "hardware.preset": "loihi", "hardware.tick": 0.005}
)
rows = neuroctl.sweep(scenario, {"hardware.delay": [0.0, 0.1, 0.3, 1.0]}, units="lif", duration=30, jobs=1)
print(rows[["hardware.delay", "status", "spikes", "final_E_F", "violated"]].to_string(index=False))
