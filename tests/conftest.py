import gc
import os

import brian2  # noqa: F401 - it takes over Python's warnings as it is imported, which must not happen inside a test
import joblib
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import neuroctl
from neuroctl.designs import agent as agent_designing

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
gc.set_threshold(200_000, 20, 100)  # as the command line does


@pytest.fixture(scope="session", autouse=True)
def _build_cache(tmp_path_factory):
    """Standalone builds go to a folder that the test processes share, not to the user's cache."""
    base = tmp_path_factory.getbasetemp()
    os.environ["NEUROCTL_CACHE"] = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "builds")


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    """Each core has a test process already, and idle BLAS threads spin."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def _remembered_gains():
    """Many tests design from the same log with the same options. Each such gain is worked out once."""
    synthesise = agent_designing.synthesise
    gains = {}

    def remembered(*arguments, **keywords):
        key = joblib.hash((arguments, keywords))
        if key not in gains:
            gains[key] = synthesise(*arguments, **keywords)
        return gains[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(agent_designing, "synthesise", remembered)
        yield synthesise


@pytest.fixture(autouse=True)
def _no_memory_under_patches(request, _remembered_gains):
    """A remembered gain would hide a test's patch, and a patched one must not be remembered."""
    if "monkeypatch" in request.fixturenames:
        request.getfixturevalue("monkeypatch").setattr(agent_designing, "synthesise", _remembered_gains)


@pytest.fixture(scope="session")
def spacecraft():
    return neuroctl.load_scenario("spacecraft")


@pytest.fixture(scope="session")
def spacecraft_design(spacecraft):
    return neuroctl.design(spacecraft)


@pytest.fixture(scope="session")
def pair(spacecraft):
    """The first two spacecraft: the smallest network with an edge."""
    return spacecraft.changed({"agents": spacecraft.agents[:2]})


@pytest.fixture(scope="session")
def pair_design(pair):
    return neuroctl.design(pair)


@pytest.fixture(scope="session")
def motor_design():
    return neuroctl.design("motor")
