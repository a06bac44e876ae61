import brian2
import networkx as nx
import numpy as np
import pytest
from support import MOTOR

import neuroctl
from neuroctl import Agent, InputError, Scenario, load_scenario
from neuroctl.scenario.loading import example_names

TEXT = """format = 1
[design]
decay_rate = 0.5
[[agents]]
name = "Zoë"
target = [1.0]
[agents.plant]
A = [[-1.0]]
B = [[1.0]]
"""


def load(tmp_path, content):
    path = tmp_path / "rig.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_scenario(path)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", "\n\u00a0\u00a0"),
        TEXT.replace("decay_rate", "Decay-Rate").replace("[design]", "[DESIGN]"),
        TEXT.replace("[1.0]\n", "1\n"),
    ],
)
def test_a_scenario_reads_as_people_save_it(tmp_path, content):
    scenario = load(tmp_path, content)
    assert (scenario.agents[0].name, scenario.agents[0].target, scenario.design.decay_rate) == ("Zoë", (1.0,), 0.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("decay_rate", "decay_rat", "design: unknown key 'decay_rat'; did you mean 'decay_rate'"),
        ("decay_rate", "leak", r"unknown key 'leak'; it belongs in \[units\]"),
        ("0.5", "-1", "design.decay_rate: must be greater than"),
        ("0.5", "nan", "design.decay_rate: must be a finite number"),
        ("0.5", "true", "design.decay_rate: must be a number"),
        ("0.5", "0,5", "not valid TOML: .*line 3"),
        ("format = 1", "format = 2", "upgrade neuroctl"),
        ("target = [1.0]", "", "'Zoë': needs one cost"),
        ("target", 'neighbors = ["zoe"]\ntarget', "'zoe' is no agent; add it"),
        ("B = [[1.0]]", "B = [[1.0], [2.0]]", "'Zoë': plant: B: must have shape 1 × any"),
        ("B = [[1.0]]", "B = [[1.0]]\nmass = 3", "mass does not apply"),
        ("B = [[1.0]]", 'B = [["one"]]', r"plant.B\[1\]\[1\]: must be a valid number"),
        ("[design]", "[units]\nepsilon = 1\nspike_weight = 1\n[design]", "not both"),
        (
            "[agents.plant]",
            "[agents.log]\nfile = 'x'\ntime = 0\ninputs = 1\nstates = 2\n[agents.plant]",
            "numbered from 1",
        ),
    ],
)
def test_a_mistake_is_named_with_its_file_and_key(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"rig.toml: .*{message}"):
        load(tmp_path, TEXT.replace(old, new))


def test_a_legacy_code_page_is_read(tmp_path):
    assert load(tmp_path, TEXT.encode("cp1252")).agents[0].name == "Zoë"


def test_python_takes_graphs_arrays_and_brian2_quantities():
    agents = [Agent(name=name, target=np.array([k]), plant=MOTOR) for k, name in enumerate("ab")]
    options = {"simulation": {"dt": 2 * brian2.ms}, "units": {"leak": 3 * brian2.Hz}}
    scenario = Scenario(agents=agents, graph=nx.DiGraph([("a", "b")]), **options)
    np.testing.assert_allclose(scenario.game().equilibrium, [0, 0.5])
    np.testing.assert_allclose(Scenario(agents=agents, graph=nx.Graph([("a", "b")])).game().equilibrium, [1 / 3, 2 / 3])
    assert (scenario.simulation.dt, scenario.units.leak) == (0.002, 3.0)
    with pytest.raises(InputError, match=r"simulation\.dt: must be a time"):
        Scenario(agents=agents, simulation={"dt": 2 * brian2.mV})


def test_changed_reaches_any_key(spacecraft):
    changed = spacecraft.changed(
        {"agents.*.plant.mass": 5, "agents.sc2.target": [1, 2], "epsilon": 0.1, "duration": None}
    )
    assert {plant.B.max() for plant in changed.plants()} == {0.2}
    assert (changed.agents[1].target, changed.units.spike_weight, changed.simulation.duration) == ((1, 2), None, None)
    assert spacecraft.units.spike_weight == (4.0,)


@pytest.mark.parametrize("example", example_names())
def test_init_writes_a_scenario_that_loads_and_overwrites_nothing(tmp_path, example):
    path, *_ = neuroctl.init(example, tmp_path)
    assert all(agent.plant or agent.device or agent.recorded_logs() for agent in load_scenario(path).agents)
    path.write_text("mine")
    with pytest.raises(InputError, match="would be overwritten"):
        neuroctl.init(example, tmp_path)
    assert path.read_text() == "mine"
