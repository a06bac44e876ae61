"""The verdict on rigs from physics, with the same flaws in the log and in the live loop."""

import warnings
from collections.abc import Callable, Iterator, Sequence

import guarding
import numpy as np
import physics
from joblib import Parallel, delayed

import neuroctl
from neuroctl.synthesis.controller import response_time


def closed_from_cold(rig: physics.Rig, design: neuroctl.Design, target: np.ndarray) -> float:
    """Return the late error of the true outputs over what was promised; infinite if the guard stopped the loop."""
    agent = design.agent()
    controller, bench, response = guarding.warmed_up(rig, design, 11)
    guarding.closed(controller, bench, 6 * response)
    first = len(bench.trace)
    guarding.closed(controller, bench, max(12 * response_time(agent), 6 * rig.hold * rig.row))
    if controller.stopped:
        return np.inf
    # A promise that is wider than a tenth of the usual range excuses nothing.
    promised = np.minimum(design.certificate["lif"].output_bounds["rig"] + agent.models.replay_reach, rig.span / 10)
    return float((np.abs(np.array(bench.trace[first:])[:, 1:] - target) / promised).max())


def trial(number: int, kinds: Sequence[Callable[..., physics.Rig]] = physics.KINDS) -> dict:
    """The target lies inside the log; and then, for the same gain, at its edge."""
    rig = physics.rig_of(number, kinds)
    log = physics.recorded(rig, number, warm=number % 4 > 0)
    rng = np.random.default_rng([number, 24])
    usual = physics.recorded(rig, number)
    inside, edge = (physics.target_in(usual, share) for share in (rng.uniform(0.3, 0.7), rng.choice([0.02, 0.98])))
    with warnings.catch_warnings(action="ignore"):
        try:
            design = neuroctl.design(physics.scenario_of(rig, inside, log=log))
        except neuroctl.NoDesignError as refusal:
            return {"kind": rig.kind, "inside": ("refused", [refusal.cause], np.nan), "edge": ("refused", [], np.nan)}
        found: dict = {"kind": rig.kind, "margin": design.agent().models.replay_margin}
        for name, target in (("inside", inside), ("edge", edge)):
            moved = design.with_targets({"rig": target})
            verdict = moved.verdict
            codes = [finding.code for finding in verdict.findings if finding.effect != "yes"]
            found[name] = (
                verdict.answer,
                codes,
                np.nan if verdict.answer == "no" else closed_from_cold(rig, moved, target),
            )
        return found


def campaign() -> Iterator[list]:
    yield ["rigs", "target", "logs", "yes", "only if", "no", "yeses that fail", "the worst yes: error / promise"]
    for name, kinds in (("tuned on", physics.KINDS), ("kept aside", physics.KEPT_ASIDE)):
        trials = Parallel(-1)(delayed(trial)(number, kinds) for number in range(len(kinds) * len(physics.FLAWS)))
        for where in ("inside", "edge"):
            answers = [found[where][0] for found in trials]
            errors = np.array([found[where][2] for found in trials if found[where][0] == "yes"])
            counts = answers.count("yes"), answers.count("only-if"), answers.count("no") + answers.count("refused")
            yield [name, where, len(trials), *counts, int((errors > 1).sum()), float(errors.max())]
