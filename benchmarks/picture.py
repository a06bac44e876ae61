"""Draw the README's picture: python benchmarks/picture.py"""

import neuroctl
from neuroctl.common.canvas import COLOURS, panels
from plant_bridge import LinearPlant

# The oven that the sample log was recorded on. The design never sees it.
A = [[-0.05, 0, 0], [0.02, -0.03, 0.005], [0, 0.004, -0.008]]
OVEN = LinearPlant(A, [[0.1], [0], [0]], [[0, 1, 0]], W=[[1.0], [0.1], [0.08]], x0=[20, 20, 20], delay=8.0)

if __name__ == "__main__":
    scenario = neuroctl.load_scenario("oven").changed({"agents.oven.plant": OVEN, "duration": 600})
    (log,) = scenario.agents[0].recorded_logs()
    result = neuroctl.run(scenario, units="lif")
    run = result.runs["lif"]
    bound = result.design.certificate["lif"].output_bounds["oven"][0]
    figure, axes = panels(2, 2, height=4.2, sharex="col", sharey="row", height_ratios=[2, 1])
    (logged, controlled), (logged_power, controlled_power) = axes
    logged.plot(log.t, log.y, color="#555555", linewidth=1)
    logged.set(title="What you give: a log", ylabel="temperature (°C)")
    logged_power.step(log.t, log.u, where="post", color="#555555", linewidth=1)
    logged_power.set(xlabel="time (s)", ylabel="power (%)")
    controlled.axhline(80, color="k", linewidth=0.6, linestyle="--")
    controlled.plot(run.t, run.y, color=COLOURS["lif"])
    controlled.set_title(f"What you get: 80 °C, certified to ±{bound:.1f}")
    controlled_power.step(run.t, run.u, color=COLOURS["lif"], linewidth=1)
    controlled_power.set_xlabel("time (s)")
    figure.savefig("docs/oven.png")
