import importlib.util
import subprocess
import sys

import numpy as np
import pytest
from support import slow

import neuroctl
from plant_bridge import BasiliskPlant, clohessy_wiltshire

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("Basilisk"), reason="the `basilisk` extra is not installed"
)
N = 1.1068e-3


def test_basilisk_follows_clohessy_wiltshire_until_j2_is_on():
    start = [100, 0, 0, -200 * N]
    plants = [
        clohessy_wiltshire(12, N, x0=start),
        BasiliskPlant(12, N, x0=start, j2=False),
        BasiliskPlant(12, N, x0=start),
    ]
    steppers = [plant.start(2.0) for plant in plants]
    for stepper in steppers:
        stepper.kick(np.array([0.1, -0.02]))
        for _ in range(2800):  # about one orbit
            stepper.step(np.array([1e-5, 2e-5]))
    point_mass, oblate = (np.linalg.norm(stepper.y - steppers[0].y) for stepper in steppers[1:])
    assert point_mass < 0.2 < 1 < oblate < 20


def test_basilisk_makes_no_network_request():
    code = """
import os, sys
requests = ("socket.connect", "socket.getaddrinfo", "socket.sendto")
sys.addaudithook(lambda event, _: os._exit(7) if event in requests else None)
import numpy, plant_bridge
plant_bridge.BasiliskPlant(12, 1.1e-3).start(0.1).step(numpy.ones(2))
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@slow
@pytest.mark.filterwarnings("error::neuroctl.NeuroctlWarning")
def test_a_design_from_basilisk_logs_flies_the_formation_there():
    result = neuroctl.run("basilisk", units=["lif", "coupled"])
    assert all(run.E_F[run.t >= 18].max() < 2 for run in result.runs.values())
