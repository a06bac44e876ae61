"""Logs of random plants with the faults of real rigs, and whether a certified design ever fails on the truth."""

import itertools
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed
from scipy import linalg, signal

import neuroctl
from plant_bridge import LinearPlant

H = 0.02
FAULTS = (
    "clean",
    "delay",
    "actuator lag",
    "filtered sensor",
    "feedback",
    "drift",
    "deadband",
    "saturation",
    "quantisation",
)
RESONANCES = ("ringing actuator", "swaying sensor")
EXCITATIONS = ("random steps", "one step", "sines")
LOGS, RESONANT_LOGS = 2160, 600


@dataclass
class Truth:
    """The linear plant with its lags, from the inputs to the logged states. The inputs act `delay` rows late."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    delay: int = 0

    def stepped(self, h: float) -> tuple[np.ndarray, np.ndarray]:
        n, m = self.B.shape
        return tuple(np.hsplit(linalg.expm(np.block([[self.A, self.B], [np.zeros((m, n + m))]]) * h)[:n], [n]))

    def is_stable_under(self, agent: neuroctl.AgentDesign) -> bool:
        """A design in continuous time is sampled at a tenth of the log's step."""
        own = agent.linear_controller()
        h = agent.step or H / 10
        own = own if agent.step else own.to_discrete(h)
        seen, fine = self.C[: own.B.shape[1]], min(h, H)
        (Phi, Gamma), (n, m) = self.stepped(fine), self.B.shape
        waiting = m * round(self.delay * H / fine)
        A = np.block([[Phi, Gamma @ np.eye(m, waiting, waiting - m)], [np.zeros((waiting, n)), np.eye(waiting, k=-m)]])
        B = np.vstack([Gamma * (not waiting), np.eye(waiting, m)])
        powers = [np.linalg.matrix_power(A, k) for k in range(round(h / fine) + 1)]
        A, B, C = powers[-1], sum(powers[:-1]) @ B, np.c_[seen, np.zeros((len(seen), waiting))]
        loop = np.block([[A + B @ own.D @ C, B @ own.C], [own.B @ C, own.A]])
        return bool(np.abs(np.linalg.eigvals(loop)).max() < 1)


def random_truth(rng: np.random.Generator, faults: set[str]) -> Truth:
    """A chain of two or three states with rates from 1 to 20 per second. It may integrate or ring."""
    n = int(rng.integers(2, 4))
    rates = np.sort(10 ** rng.uniform(0, 1.3, n))
    A = np.diag(-rates) + np.diag(rates[:-1], 1)
    A[0, 0] *= rng.random() < 0.6
    A[-1, -2] = -rates[-1] * rng.uniform(0, 2) * (rng.random() < 0.5)
    B, C = np.eye(n)[:, -1:] * rates[-1], np.eye(n)
    if "actuator lag" in faults:
        rate = 1 / (H * rng.uniform(0.5, 8))
        A, B, C = np.block([[A, B], [np.zeros((1, n)), -rate]]), rate * np.eye(n + 1)[:, -1:], np.eye(n, n + 1)
    if "filtered sensor" in faults:
        rate, k = 1 / (H * rng.uniform(0.5, 8)), rng.integers(n)
        A = np.block([[A, np.zeros((len(A), 1))], [rate * C[k], -rate]])
        B, C = np.vstack([B, [0.0]]), np.c_[C, np.zeros(n)]
        C[k] = np.eye(len(A))[-1]
    if ringing := faults & set(RESONANCES):
        frequency, damping = 10 ** rng.uniform(1.2, 2.2), 10 ** rng.uniform(-2.4, -1.3)
        A = linalg.block_diag(A, [[0, frequency], [-frequency, -2 * damping * frequency]])
        B, C = np.vstack([B, [0.0], [frequency]]), np.c_[C, np.zeros((n, 2))]
        if ringing == {"ringing actuator"}:
            A[:-2, -2], B[:-2] = B[:-2, 0], 0.0
        else:
            C[0, -2] = rng.choice([-1, 1]) * 10 ** rng.uniform(-3, -1.3)
    return Truth(A, B, C, int(rng.integers(1, 8)) * ("delay" in faults))


def record(rng: np.random.Generator, truth: Truth, faults: set[str], excitation: str) -> tuple[np.ndarray, np.ndarray]:
    rows = int(rng.choice([300, 600, 1500]))
    t, hold = H * np.arange(rows), int(rng.integers(5, 30))
    probe = {
        "random steps": np.repeat(rng.uniform(-1, 1, rows // hold + 1), hold)[:rows],
        "one step": 1.0 * (np.arange(rows) >= rows // 10),
        "sines": sum(np.sin(10 ** rng.uniform(0, 1) * t + rng.uniform(0, 6)) for _ in range(rng.integers(1, 3))) / 1.5,
    }.get(excitation)
    if probe is None:
        probe = signal.lfilter(*signal.butter(4, rng.uniform(0.02, 0.1)), rng.normal(size=rows))
        probe /= 2 * probe.std()
    (Phi, Gamma), n = truth.stepped(H), len(truth.C)
    gain = np.r_[rng.uniform(0.2, 0.6), np.zeros(n - 1)] * ("feedback" in faults)
    upsets = rng.normal(0, 10 ** rng.uniform(-2, -0.7), rows) * ("feedback" in faults)
    upsets = upsets + t / t[-1] * rng.uniform(0.05, 0.5) * ("drift" in faults)
    band, most = (
        rng.uniform(0.05, 0.3) * ("deadband" in faults),
        rng.uniform(0.3, 0.8) if "saturation" in faults else np.inf,
    )

    def run(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, u, seen = np.zeros(len(Phi)), probe.copy(), errors.copy()
        for k in range(rows):
            seen[k] += truth.C @ x
            u[k] -= gain @ seen[k]
            acting = u[k - truth.delay] if k >= truth.delay else 0.0
            x = Phi @ x + Gamma[:, 0] * (np.clip(acting - np.clip(acting, -band, band), -most, most) + upsets[k])
        return u, seen

    spread = run(np.zeros((rows, n)))[1].std(axis=0)
    u, seen = run(10 ** rng.uniform(-3.5, -2) * spread * rng.standard_normal((rows, n)))
    if "quantisation" in faults:
        grain = spread * 10 ** rng.uniform(-2, -0.8)
        seen = np.round(seen / grain) * grain
    return u, seen


def case(seed: int) -> tuple[str, str, bool]:
    """Return (the main fault, the excitation, whether the log names its states)."""
    excitations = ("random steps", *EXCITATIONS)
    return list(itertools.product(FAULTS, excitations, (True, True, False)))[seed * 37 % 108]


def resonant_case(seed: int) -> tuple[str, str, bool]:
    return list(itertools.product(RESONANCES, ("random steps", "smooth"), (True, True, False)))[seed % 12]


def trial(seed: int, case: Callable[[int], tuple[str, str, bool]] = case) -> dict:
    rng, (fault, excitation, has_states) = np.random.default_rng([seed, 10]), case(seed)
    faults = {fault, *([rng.choice(FAULTS)] if fault in FAULTS[1:] and rng.random() < 0.4 else [])}
    truth = random_truth(rng, faults)
    u, seen = record(rng, truth, faults, excitation)
    log = neuroctl.Log(sample_time=H, inputs=u, outputs=seen[:, 0], states=seen if has_states else None)
    # Some users ask for a rate of their own, and some of those for far too much.
    asked = {"decay_rate": 10 ** rng.uniform(-0.5, 1)} if fault != "clean" and has_states and rng.random() < 0.5 else {}
    agent = neuroctl.Agent(name="rig", target=seen[:, 0].std(), log=log)
    found = {"fault": fault, "excitation": excitation, "faults": faults, "states": has_states, **asked}
    try:
        with warnings.catch_warnings(action="ignore"):
            design = neuroctl.design(neuroctl.Scenario(agents=[agent], design=asked))
    except neuroctl.NoDesignError as refusal:
        return found | {"outcome": "refused", "said": str(refusal)}
    delta, stable = design.certificate["lif"].delta, truth.is_stable_under(design.agent())
    outcome = "no bound" if delta is None else "warned" if design.warnings else "quiet"
    outcome = "conditional" if design.verdict.answer == "only-if" else outcome
    exceeded = bool(delta and stable and late_error(truth, design) > delta)
    return found | {"outcome": outcome, "stable": stable, "exceeded": exceeded, "said": " ".join(design.warnings)}


def late_error(truth: Truth, design: neuroctl.Design) -> float:
    """Return the largest |F(y)| that the spikes leave on the linear truth, late in a long run after the move."""
    agent, controller = design.agent(), neuroctl.SteppingController(design)
    own = agent.closed_loop(controller.dt)
    # The bound is on where the loop ends up, and a soft start can take longer than the loop needs to settle.
    moving = int(design.move_time / controller.dt)
    settling = int(min(20_000, 24 / -np.log(np.abs(np.linalg.eigvals(own)).max())))
    plant = LinearPlant(truth.A, truth.B, truth.C[: len(agent.state_names)], delay=truth.delay * H).start(controller.dt)
    outputs = []
    with warnings.catch_warnings(action="ignore"):
        for _ in range(moving + settling):
            outputs.append(plant.y[0])
            plant.step(controller.step(plant.y).level)
    late = np.array(outputs[moving + 3 * settling // 4 :])
    return float(np.abs(design.game.pseudo_gradient(late[:, None])).max())


def campaign() -> Iterator[list]:
    trials = Parallel(-1)(delayed(trial)(seed) for seed in range(LOGS))
    groups = {f"{fault}, random steps": _those(trials, fault=fault, excitation="random steps") for fault in FAULTS}
    groups |= {f"any fault, {name}": _those(trials, excitation=name) for name in EXCITATIONS[1:]}
    return _table(groups | {"all": trials})


def resonances() -> Iterator[list]:
    trials = Parallel(-1)(delayed(trial)(seed, resonant_case) for seed in range(RESONANT_LOGS))
    groups = {
        f"{excitation}, {'with' if states else 'no'} `states`": _those(trials, excitation=excitation, states=states)
        for excitation, states in itertools.product(("random steps", "smooth"), (True, False))
    }
    return _table(groups | {"all": trials})


def _those(trials: list[dict], **wanted: object) -> list[dict]:
    return [found for found in trials if wanted.items() <= found.items()]


def _table(groups: dict[str, list[dict]]) -> Iterator[list]:
    outcomes = ("quiet", "warned", "conditional", "no bound", "refused")
    yield ["log", "logs", "yes", "yes, with a warning", "only if", "no bound", "refused", "δ exceeded: yes, only if"]
    for name, own in groups.items():
        counts = Counter(found["outcome"] for found in own)
        failed = Counter(found["outcome"] for found in own if not found.get("stable", True))
        cells = [f"{counts[key]}" + f" ({failed[key]} unstable)" * bool(failed[key]) for key in outcomes]
        exceeded = Counter(found["outcome"] == "conditional" for found in own if found.get("exceeded"))
        yield [name, len(own), *cells, f"{exceeded[False]}, {exceeded[True]}"]
