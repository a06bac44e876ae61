"""Rigs with hidden states and dead time, simulated without neuroctl. The tests use them too."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg, signal

import neuroctl


@dataclass
class Rig:
    """Column k of B is driven by input `source[k]`, `delay[k]` seconds later. Only C x is measured."""

    A: Any
    B: Any
    C: Any
    source: list[int]
    delay: list[float]
    sample_time: float
    samples: int
    hold: int
    feedback: dict[str, Any] = field(default_factory=dict)
    noise: float = 0.01  # of each output's deviation
    settling: float = 0.0
    name: str = ""
    about: str = ""

    def stepped(self, h: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (Φ, Γ, C) for inputs that are held for h. The state ends with the inputs on their way."""
        A, B, C = (np.array(matrix, dtype=float) for matrix in (self.A, self.B, self.C))
        A, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
        B, C, n, m = B / scale[:, None], C * scale, len(A), max(self.source) + 1

        def over(time: float) -> np.ndarray:
            return linalg.expm(np.block([[A, B], [np.zeros((B.shape[1], n + B.shape[1]))]]) * time)[:n]

        depth = int(max(self.delay) / h + 1e-9) + 1
        ages = np.zeros((n, depth + 1, m))
        for k, (source, delay) in enumerate(zip(self.source, self.delay, strict=True)):
            whole = int(delay / h + 1e-9)
            late = over(h * (whole + 1) - delay)[:, n + k]
            ages[:, whole, source] += late
            ages[:, whole + 1, source] += over(h)[:, n + k] - late
        Phi = np.block(
            [[over(h)[:, :n], ages[:, 1:].reshape(n, -1)], [np.zeros((depth * m, n)), np.eye(depth * m, k=-m)]]
        )
        return Phi, np.vstack([ages[:, 0], np.eye(depth * m, m)]), np.c_[C, np.zeros((len(C), depth * m))]

    def record(self, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return (inputs, noisy outputs) of random steps from rest, under the rig's feedback if it has any."""
        rng, (Phi, Gamma, C) = np.random.default_rng(seed), self.stepped(self.sample_time)
        probe = np.repeat(rng.uniform(-1, 1, (self.samples // self.hold + 1, Gamma.shape[1])), self.hold, axis=0)
        noise = rng.standard_normal((self.samples, len(C)))
        kp, kd = (np.array(self.feedback.get(key, 0.0)) for key in ("kp", "kd"))

        def run(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x, u, y = np.zeros(len(Phi)), probe[: self.samples].copy(), errors.copy()
            for k in range(self.samples):
                y[k] += C @ x
                if self.feedback:
                    u[k] -= kp * y[k] + kd * (y[k] - y[max(k - 1, 0)]) / self.sample_time
                x = Phi @ x + Gamma @ u[k]
            return u, y

        u, y = run(0 * noise)
        errors = self.noise * y.std(axis=0) * noise
        return run(errors) if self.feedback else (u, y + errors)

    def scenario(self, seed: int = 0, **tables: Any) -> neuroctl.Scenario:
        """The log alone, with each output's deviation as its target."""
        u, y = self.record(seed)
        log = neuroctl.Log(sample_time=self.sample_time, inputs=u, outputs=y)
        return neuroctl.Scenario(agents=[neuroctl.Agent(name="rig", target=y.std(axis=0), log=log)], **tables)

    def radius(self, controller: signal.StateSpace, gain: float = 1.0) -> float:
        """Return the spectral radius of the true loop under a discrete controller."""
        return float(np.abs(np.linalg.eigvals(true_loop(self, controller, gain)[0])).max())

    def trial(self, controller: Any, duration: float, noise: Any, seed: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Return the times and the true outputs, from rest, under a SteppingController with noisy sensors."""
        rng, (Phi, Gamma, C) = np.random.default_rng(seed), self.stepped(controller.dt)
        x, outputs = np.zeros(len(Phi)), []
        for _ in range(int(duration / controller.dt) + 1):
            outputs.append(C @ x)
            x = Phi @ x + Gamma @ controller.step(outputs[-1] + noise * rng.standard_normal(len(C))).level
        return controller.dt * np.arange(len(outputs)), np.array(outputs)


def random_rig(seed: int) -> Rig:
    """Return a rig with hidden lags or a resonance, dead time and noise. One in five integrates."""
    rng = np.random.default_rng([seed, 9])
    if rng.random() < 0.2:
        # Two inputs and two outputs, with a lag and a dead time on each path.
        lags, gains = rng.uniform(8, 40, 4), np.array([1, rng.uniform(-0.6, 0.6), rng.uniform(-0.6, 0.6), 1])
        C = np.kron(np.eye(2), np.ones(2)) * gains / lags
        return Rig(
            np.diag(-1 / lags),
            np.eye(4),
            C,
            [0, 1, 0, 1],
            list(rng.uniform(0, 8, 4)),
            1.0,
            2000,
            15,
            noise=10 ** rng.uniform(-2.7, -1.5),
        )
    poles = list(-1 / 10 ** rng.uniform(0.3, 1.6, rng.integers(1, 4)))
    if rng.random() < 0.3:
        frequency, damping = 10 ** rng.uniform(-1.2, -0.4), rng.uniform(0.1, 0.7)
        poles += list(frequency * (-damping + np.array([1j, -1j]) * np.sqrt(1 - damping**2)))
    lag = float(sum(1 / np.abs(poles)))
    poles += [0.0] * (rng.random() < 0.25)
    zeros = [rng.choice([-1, 1]) / (lag * rng.uniform(0.1, 0.6))] * (len(poles) > 1 and rng.random() < 0.3)
    A, B, C, _ = signal.zpk2ss(zeros, poles, 1.0)
    delay, hold = lag * 10 ** rng.uniform(-1.5, 0.1), max(2, round(lag * rng.uniform(0.3, 1.0)))
    rows = int(rng.choice([800, 1500, 3000]))
    return Rig(A.real, B.real, C.real, [0], [delay], 1.0, rows, hold, noise=10 ** rng.uniform(-2.7, -1.3))


def true_loop(rig: Rig, controller: signal.StateSpace, gain: float = 1.0) -> tuple[np.ndarray, ...]:
    """Return the true closed loop, with the plant's input matrix and the loop's output matrix."""
    Phi, Gamma, C = rig.stepped(controller.dt)
    Gamma = gain * Gamma
    A = np.block([[Phi + Gamma @ controller.D @ C, Gamma @ controller.C], [controller.B @ C, controller.A]])
    return A, Gamma, np.c_[C, np.zeros((len(C), len(controller.A)))]


def true_peak(rig: Rig, agent: Any) -> np.ndarray:
    """Return the most that LIF units can move each output of the true rig: its ℓ1 gain from the owed impulse."""
    (A, Gamma, C), h = true_loop(rig, agent.linear_controller()), agent.step
    # The filters know the delivered input, so its error enters them too.
    filters = agent.law().feeds[1]
    B = np.vstack([Gamma, filters, np.zeros((len(agent.Pi), Gamma.shape[1]))]) * agent.spike_weight["lif"] / h
    # The level errs by (keep · w - w⁺) / h.
    state, total = A @ B - np.exp(-agent.leak * h) * B, np.abs(C @ B).sum(axis=1)
    for _ in range(int(12 / -np.log(np.abs(np.linalg.eigvals(A)).max()))):
        total, state = total + np.abs(C @ state).sum(axis=1), A @ state
    return total
