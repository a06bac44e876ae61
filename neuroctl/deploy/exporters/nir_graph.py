"""One agent's units as a NIR graph: drive in, impulse out. The metadata holds the host's part."""

import json
from pathlib import Path

import nir
import numpy as np

from neuroctl.deploy.digital import DigitalController

FORMAT = 1
# NIR's membrane needs a finite time constant. With no leak, it loses this share in a step.
_LEAST_LOSS = 1e-12


def write_graph(controller: DigitalController, path: Path) -> None:
    units, dt = controller.units, controller.dt
    ones, loss = np.ones(units.count), np.maximum(1 - controller.keep, _LEAST_LOSS)
    nodes = {
        "drive": nir.Input(np.array([units.count])),
        # v = z / θ. With τ_syn = dt the synapse passes its input on, and these values make forward Euler exact.
        "units": nir.CubaLIF(
            tau_syn=dt * ones,
            tau_mem=dt / loss,
            r=controller.gain / loss / units.thresholds,
            v_leak=0 * ones,
            v_threshold=ones,
        ),
        "directions": nir.Linear(np.array(units.directions)),
        "impulse": nir.Output(np.array([len(units.directions)])),
    }
    edges = [("drive", "units")]
    if units.kind == "coupled":
        # A recurrent spike arrives one step late, as drive, so it is scaled by what that step would keep of it.
        lateral = units.resets - np.diag(np.diag(units.resets))
        nodes["lateral"] = nir.Linear(-(controller.keep / controller.gain)[:, None] * lateral)
        edges += [("units", "lateral"), ("lateral", "units")]
    # Norse returns the last node that it evaluates, so the way to the output comes last.
    edges += [("units", "directions"), ("directions", "impulse")]
    nir.write(path, nir.NIRGraph(nodes, edges, metadata=_metadata(controller)))


def _metadata(controller: DigitalController) -> dict[str, object]:
    agent, units = controller.agent, controller.units
    is_lif = units.kind == "lif"
    names = {"agent": agent.name, "neighbors": controller.neighbors, "states": agent.state_names}
    return {
        "format": FORMAT,
        "names": json.dumps(names | {"inputs": agent.input_names, "outputs": agent.output_names}),
        "realization": units.kind,
        "dt": controller.dt,
        "time_step": "NIR has no time step. Step this graph by forward Euler at `dt` seconds, and at no other.",
        "reset": "NIR has no subtractive reset. A spike must subtract v_threshold from v; ignore v_reset.",
        "rectifier": "NIR has no rectifier. "
        + ("The host must set negative entries of the drive to zero." if is_lif else "These units need none."),
        "arbitration": "NIR has no arbitration. "
        + (
            "These units need none."
            if is_lif
            else "Only the unit with the largest (v - 1) * thresholds should fire in a step. If several do, the bound "
            "on cascades and the certificate do not hold."
        ),
        "host": "In each step: sample x, y and the neighbors' outputs; feed drive = drive_gain [x; zeta]"
        + (", rectified," if is_lif else "")
        + " to the graph; set zeta = zeta_step zeta + error_step (error_gain [y; neighbors' outputs] + error_offset), "
        "starting from zeta0; apply the graph's output to the plant as an impulse at the end of the step.",
        "drive_gain": units.encoder @ agent.K,
        "error_gain": np.hstack([agent.cost.S, controller.R]),
        "error_offset": np.array(agent.cost.Q_ii),
        "zeta0": np.array(agent.zeta0),
        "zeta_step": controller.zeta_step,
        "error_step": controller.error_step,
        "thresholds": units.thresholds,
    }
