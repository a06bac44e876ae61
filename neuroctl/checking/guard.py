"""What guards one agent's rig while it runs: the watchdog, the trip levels and the safe inputs."""

from dataclasses import dataclass

import numpy as np

from neuroctl.base.systems import sampled
from neuroctl.certificates.certificate import Certificate
from neuroctl.models.filtered.prediction import usable_horizon
from neuroctl.models.predictor import Predictor
from neuroctl.scenario.safety import Safety
from neuroctl.synthesis.controller import AgentDesign, performance_of
from spiking_controller.watchdog import WatchdogRule

# An output may go unanswered for so many times the loop's settling time, or the time that a load's error lasts.
_PATIENCE = 1.5
_FEWEST_TICKS = 8
_FEWEST_REPEATS = 30
# An error counts from so many deviations of the noise, and from this share of the output's deviation in the log.
_ABOVE_NOISE = 6.0
_LEAST_BAND = 0.03
# A large input is one deviation of the log's, or this share of its range.
_OF_THE_RANGE = 0.25


@dataclass(frozen=True, eq=False)
class Guard:
    rule: WatchdogRule
    safe_inputs: np.ndarray
    trip_levels: np.ndarray
    stops: bool  # whether a rig that no longer answers is made safe, or only flagged

    @property
    def trips(self) -> bool:
        return bool(np.isfinite(self.trip_levels).any())


def guard_of(agent: AgentDesign, certificate: Certificate, tick: float) -> Guard:
    """A design of an earlier release is only flagged, so that it keeps its spikes. So are impulses, unless asked."""
    safety = agent.safety or Safety()
    law = agent.law()
    stops = agent.safety is not None and safety.on_mismatch != "warn" and (law.holds or safety.stated)
    rule = _rule(agent, certificate.output_bounds.get(agent.name), agent.step or tick)
    return Guard(rule, safety.inputs_within(law.bounds), safety.trips_for(law.measured), stops)


def response_time(agent: AgentDesign) -> float:
    """Return the seconds in which the loop settles on its central model; or its log's length, if it never does."""
    settling = performance_of(agent).settling
    return settling if np.isfinite(settling) else agent.models.point.duration


def _rule(agent: AgentDesign, ripple: np.ndarray | None, tick: float) -> WatchdogRule:
    models = agent.models
    q = models.measured
    settling = response_time(agent)
    predictor = Predictor.of(models, tick)
    plant = predictor.plant
    steps = usable_horizon(plant, settling / 2, 10**9)
    # What an error in each step's prediction adds up to in the outputs, if it lasts for the whole horizon.
    shown = steps * models.C @ sampled(plant.A, plant.C.T, steps * tick, tick)[1]
    effects = shown @ predictor.theta
    per_input = np.array([effects[:, predictor.sources == q + k].sum(axis=1) for k in range(len(agent.K))]).T
    large_inputs = np.minimum(models.point.input_scale, _OF_THE_RANGE * np.ptp(agent.law().bounds, axis=1))
    band = _band(agent, ripple)
    large = np.maximum(np.abs(per_input * large_inputs).max(axis=1), band)
    return WatchdogRule(
        shown=shown,
        from_readings=effects * (predictor.sources < q),
        from_inputs=effects * (predictor.sources >= q),
        to_outputs=np.linalg.inv(agent.cost.S),
        slow=float(-np.expm1(-4 * tick / settling)),
        quick=float(-np.expm1(-8 * tick / settling)),
        band=band,
        large=large,
        patience=max(round(_PATIENCE * max(settling, _load_time(agent, settling)) / tick), _FEWEST_TICKS),
        most_repeats=max(round(settling / 2 / tick), _FEWEST_REPEATS),
        # Less might be play in the actuator, or lie within a sensor's last digit.
        overdue=np.maximum(large / 4, 3 * band),
    )


def _band(agent: AgentDesign, ripple: np.ndarray | None) -> np.ndarray:
    """Return the error that noise and spikes do not explain."""
    models = agent.models
    scale = models.point.output_scale
    # With a step, the outputs are the first of the measured signals. Without one, no noise is known.
    noise = models.reading_noise[: len(scale)] if agent.step else np.zeros(len(scale))
    # The certificate's bound is for the worst model and the worst spikes, so only a part of it counts.
    from_spikes = 0 * scale if ripple is None else np.minimum(ripple / 2, 0.2 * scale)
    return np.max([_ABOVE_NOISE * noise, from_spikes, _LEAST_BAND * scale], axis=0)


def _load_time(agent: AgentDesign, settling: float) -> float:
    """Return the seconds until the error after a load step has fallen to half of its peak."""
    t, errors = performance_of(agent).loop.load_steps(6 * settling, 300)
    sizes = np.abs(errors * agent.models.point.input_scale).max(axis=2)
    return float(t[(sizes >= sizes.max(axis=0) / 2).any(axis=1)].max(initial=0.0))
