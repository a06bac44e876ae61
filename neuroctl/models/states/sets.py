"""From logs with states to their sets, with all that the logs say against them."""

from collections.abc import Sequence
from dataclasses import replace

from neuroctl.base.errors import NoDesignError, cause_of, refusal_for
from neuroctl.base.findings import Finding, first_objection
from neuroctl.logs.log import Log
from neuroctl.models.alternatives import AlternativeModel
from neuroctl.models.blind_spots import blind_spots
from neuroctl.models.challenge import Challenge, with_inputs_moved_back
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.models.states.evidence import StateEvidence, rows_logged_late
from neuroctl.models.states.paper import paper_set
from neuroctl.models.states.structured import structured_sets
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import DesignOptions

_MAY_HAVE_A_DEEPER_CAUSE = ("not-linear", "noise-contradicted", "state-not-excited", "sampled-too-slowly")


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
