"""From logs with states to their sets, in which only [A B] and C are unknown, with all that speaks against them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from neuroctl.common.errors import NoDesignError, cause_of, refusal, refusal_for
from neuroctl.common.findings import Finding, first_objection
from neuroctl.identification.blind_spots import blind_spots
from neuroctl.identification.challenge import AlternativeModel, Challenge, with_inputs_moved_back
from neuroctl.identification.consistent_set import ConsistentSet, Ellipsoid, square_root
from neuroctl.identification.excitation import check_rank, too_few_samples, weak_direction
from neuroctl.identification.signals import skipped_steps
from neuroctl.identification.states.evidence import StateEvidence, rows_logged_late
from neuroctl.identification.states.noise import (
    check_not_contradicted,
    estimated_radius,
    noise_share,
    process_noise,
    state_bound,
    stated_radius,
)
from neuroctl.identification.states.outputs import check_outputs, operating_point, output_set, outputs_apart
from neuroctl.identification.states.paper import paper_set
from neuroctl.identification.states.residuals import glitch, residual_pattern
from neuroctl.identification.states.windows import Steps, WindowFit, equations, fit, has_rank
from neuroctl.logs.log import Log
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import DesignOptions

# A fixed number of candidates, each of bounded size, keeps the cost linear in the rows.
_CANDIDATES = 8
_MOST_WINDOWS = 20_000
# Where more than this share of some direction of the regressors is noise, the log has not excited it.
_NOISE_SHARE = 0.5
_MAY_HAVE_A_DEEPER_CAUSE = ("not-linear", "noise-contradicted", "state-not-excited", "sampled-too-slowly")


def structured_sets(
    logs: Sequence[Log], exosystem: Exosystem, *, confidence: float = 0.99, window: float | None = None
) -> list[ConsistentSet]:
    """Return one set for each usable window width, the smallest set first."""
    first = logs[0]
    n, m, _ = first.sizes
    least_spare = 1 if first.noise is not None else n + 3
    needed = n + m + least_spare + len(logs) * (1 + exosystem.signals(np.ones(1)).shape[1])
    recorded = [log for log in logs if log.usable.any()]
    if sum(log.usable.sum() for log in logs) < needed:
        raise too_few_samples(logs, needed)
    steps = [Steps(log, exosystem) for log in recorded]
    single = equations(steps, 0.0)
    if single.spare < least_spare:
        raise too_few_samples(logs, needed + least_spare - single.spare)
    sizes = np.max([np.nanmax(np.abs(np.c_[log.x, log.u]), axis=0) for log in recorded], axis=0)
    check_rank(
        single.regressors, sizes * single.h * np.sqrt(len(single.regressors)), first.state_names, first.input_names
    )
    single_fit = fit(single)
    if single_fit.outruns_the_log and not glitch(single_fit):
        raise _too_slow("for the plant's fastest mode, which turns over between two rows")

    fits = []
    for half_width in _half_widths(steps, n + m) if window is None else [window / 2]:
        candidate = equations(steps, half_width)
        if candidate.spare >= least_spare and has_rank(candidate):
            fits.append(fit(candidate))
    if not fits and window is not None:
        raise refusal(
            "too-few-samples", f"too few samples for a window of {window:g} s", "Shorten `window`, or leave it out"
        )
    fits = fits or [single_fit]
    return _ranked_sets(logs, exosystem, single_fit, fits, confidence)


def _half_widths(steps: Sequence[Steps], columns: int) -> Iterator[float]:
    duration = sum(part.h.sum() for part in steps)
    narrowest = max(min(part.typical for part in steps), duration / _MOST_WINDOWS)
    widest = max(narrowest, duration / (3 * columns + 10 + 4 * len(steps)))
    count = min(_CANDIDATES, 1 + int(np.log(widest / narrowest) / np.log(1.5)))
    yield from np.geomspace(narrowest, widest, count)


def _ranked_sets(
    logs: Sequence[Log], exosystem: Exosystem, single: WindowFit, fits: list[WindowFit], confidence: float
) -> list[ConsistentSet]:
    first = logs[0]
    n = first.sizes[0]
    apart = outputs_apart(logs)
    is_stated = first.noise is not None
    outputs_stated = is_stated and (not apart or all(log.output_noise is not None for log in logs))
    each_confidence = (1 + confidence) / 2 if apart and not is_stated else confidence
    # A single step's residual is the difference of two measurement errors, scaled to one error's variance.
    noise = square_root(single.residual.T @ single.residual / single.equations.spare)
    scale = np.linalg.norm(single.equations.regressors[:, :n], axis=0)
    shocks = process_noise(single)
    # Noise in the dynamics biases the wide windows' fits under feedback, and so colours their residuals.
    narrower_half = fits[: math.ceil(len(fits) / 2)]
    pattern = glitch(single) or residual_pattern(narrower_half if shocks.any() else fits, noise, first.state_names)
    findings = [] if pattern is None else [pattern]
    objection = first_objection(findings)
    if is_stated and objection is None:
        findings = []  # errors within a stated bound may follow any pattern

    ranked = []
    for candidate in fits:
        W = candidate.equations.factors[1]
        share = noise_share(candidate.equations, W, noise)
        if is_stated:
            left = stated_radius(candidate, state_bound(candidate.equations), scale)
        else:
            excited = np.linalg.norm(share, 2) ** 2 < _NOISE_SHARE
            left = estimated_radius(candidate, share, each_confidence, shocks) if excited else None
        if left is None:
            continue
        outputs = output_set(candidate.equations, apart, noise, None if outputs_stated else each_confidence)
        if outputs is not None:
            volume = len(W) * np.linalg.slogdet(left)[1] + n * np.linalg.slogdet(W)[1]
            ranked.append((volume, candidate, Ellipsoid(candidate.G, left, W), outputs))
    if not ranked:
        if objection is not None:
            raise refusal_for(objection)
        if is_stated and all(stated_radius(each, np.zeros(n), scale) is None for each in fits):
            raise _too_slow("for a guarantee from a stated noise bound (leave `noise` out for an estimate)")
        raise _undetermined(fits, noise, first)
    ranked.sort(key=lambda entry: entry[0])
    _, best, dynamics, outputs = ranked[0]
    if is_stated:
        for checked in (single, best):
            check_not_contradicted(checked, dynamics.half_widths[:, :n] + np.abs(checked.A - best.A))
    if apart and (misfit := check_outputs(single.equations, best.equations, outputs, apart, outputs_stated)):
        findings.append(misfit)

    point = operating_point(logs, dynamics.centre, outputs.centre)
    return [
        ConsistentSet(
            dynamics=dynamics,
            outputs=outputs,
            exosystem=exosystem,
            point=point,
            noise="stated" if outputs_stated else "estimated",
            confidence=None if outputs_stated else confidence,
            samples=len(single.residual),
            window=2 * float(candidate.equations.half_width or single.equations.h / 2),
            unexplained=float(candidate.unexplained.max()),
            findings=tuple(findings),
            notes=skipped_steps(logs),
        )
        for _, candidate, dynamics, outputs in ranked
    ]


def _too_slow(purpose: str) -> NoDesignError:
    remedy = "Record ten or more rows in each fastest time constant"
    return refusal("sampled-too-slowly", f"the log is sampled too slowly {purpose}", remedy)


def _undetermined(fits: list[WindowFit], noise: np.ndarray, log: Log) -> NoDesignError:
    """Explain why no window width gives a bounded set."""
    shares = [(noise_share(f.equations, f.equations.factors[1], noise), f.equations) for f in fits]
    share, quietest = min(shares, key=lambda pair: np.linalg.norm(pair[0], 2))
    if np.linalg.norm(share, 2) ** 2 < _NOISE_SHARE:
        return refusal(
            "too-noisy",
            "too much noise: under the stated bound, the log leaves A undetermined",
            "Excite the plant harder, sample faster than its fastest mode, state a tighter `noise`, or leave `noise` "
            "out for an estimated set",
        )
    direction = quietest.factors[1].T @ np.linalg.svd(share)[2][0] * np.linalg.norm(quietest.regressors, axis=0)
    return weak_direction(direction, log.state_names + log.input_names, quietest.n)


def challenged_sets(
    logs: Sequence[Log], cost: Cost, exosystem: Exosystem, options: DesignOptions
) -> tuple[list[ConsistentSet], Sequence[AlternativeModel]]:
    """Return the sets, smallest first, and the models outside them that the logs cannot rule out."""
    corrections: list[Finding] = []
    if options.method == "paper":
        sets = [paper_set(logs, cost, exosystem)]
        if logs[0].derivatives is not None:
            return sets, ()  # the bound on logged derivatives leaves no room for another explanation
        challenge = Challenge(logs, StateEvidence(logs, exosystem, sets))
    else:
        if rows := rows_logged_late(logs, exosystem):
            logs, correction = with_inputs_moved_back(logs, rows)
            corrections.append(correction)
        sets, challenge = _structured(logs, exosystem, options)

    findings = challenge.findings
    objection = first_objection(findings)
    if objection is not None and objection.code == "drift" and options.method != "paper":
        # With the drift projected out the gain can be sound, though the error has no bound.
        sets, challenge = _structured(logs, exosystem.with_ramp(), options)
        sets = [replace(models, exosystem=exosystem) for models in sets]
        findings = tuple(dict.fromkeys(findings + challenge.findings))
    if not sets:
        assert objection is not None
        raise refusal_for(objection)
    # A true explanation of the misfit replaces the guesses from its pattern.
    explained = objection is not None and objection.code != "input-not-excited"
    guesses = () if explained else sets[0].findings
    findings = (*corrections, *guesses, *findings)
    blind = blind_spots(logs)
    return [replace(models, findings=findings, blind=blind) for models in sets], challenge.alternatives


def _structured(
    logs: Sequence[Log], exosystem: Exosystem, options: DesignOptions
) -> tuple[list[ConsistentSet], Challenge]:
    """There may be no set, if the challenge tells why."""
    try:
        sets = structured_sets(logs, exosystem, confidence=options.confidence, window=options.window)
    except NoDesignError as error:
        if error.cause not in _MAY_HAVE_A_DEEPER_CAUSE:
            raise
        challenge = Challenge(logs, StateEvidence(logs, exosystem, ()))
        if challenge.objection is None:
            raise
        if error.cause == "noise-contradicted":
            raise refusal_for(cause_of(error), challenge.objection) from None
        return [], challenge
    return sets, Challenge(logs, StateEvidence(logs, exosystem, sets))
