"""From logs with states to their sets, with all that the logs say against them."""

from collections.abc import Sequence
from dataclasses import replace

from neuroctl.base.errors import NoDesignError
from neuroctl.logs.log import Log
from neuroctl.models.blind_spots import blind_spots
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.models.rivals import Rival, Verdict
from neuroctl.models.states.challenge import Challenge, retimed
from neuroctl.models.states.paper import paper_set
from neuroctl.models.states.structured import structured_sets
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import DesignOptions

_MAY_HAVE_A_DEEPER_CAUSE = ("not-linear", "noise-contradicted", "state-not-excited", "sampled-too-slowly")


def challenged_sets(
    logs: Sequence[Log], cost: Cost, exosystem: Exosystem, options: DesignOptions
) -> tuple[list[ConsistentSet], Sequence[Rival], str]:
    """Return the sets, smallest first; their rivals; and the cause of any doubt about them."""
    if options.method == "paper":
        sets, mended = [paper_set(logs, cost, exosystem)], None
        if logs[0].derivatives is not None:
            return sets, (), "not-linear"  # the bound on logged derivatives leaves no room for another account
        verdict = Challenge(logs, exosystem, sets).verdict()
    else:
        logs, mended = retimed(logs, exosystem)
        sets, verdict = _structured(logs, exosystem, options)
        if verdict.doubt and verdict.cause == "drift":
            # With the drift projected out the gain can be sound, though the error has no bound.
            sets, rest = _structured(logs, exosystem.with_ramp(), options)
            sets = [replace(models, exosystem=exosystem) for models in sets]
            verdict = replace(
                verdict, rivals=rest.rivals, warnings=tuple(dict.fromkeys(verdict.warnings + rest.warnings))
            )
    if not sets:
        raise NoDesignError(verdict.doubt or "", verdict.cause)
    # A true account of the misfit replaces the guesses from its pattern.
    own, explained = sets[0], verdict.doubt is not None and verdict.cause != "input-not-excited"
    warnings = (*filter(None, [mended]), *(() if explained else own.warnings), *verdict.warnings)
    doubt = verdict.doubt if explained else own.doubt or verdict.doubt
    cause = verdict.cause if doubt == verdict.doubt else "not-linear"
    blind = blind_spots(logs)
    return [replace(models, warnings=warnings, doubt=doubt, blind=blind) for models in sets], verdict.rivals, cause


def _structured(
    logs: Sequence[Log], exosystem: Exosystem, options: DesignOptions
) -> tuple[list[ConsistentSet], Verdict]:
    """There may be no set, if the verdict tells why."""
    try:
        sets = structured_sets(logs, exosystem, confidence=options.confidence, window=options.window)
    except NoDesignError as refusal:
        verdict = Challenge(logs, exosystem, ()).verdict() if refusal.cause in _MAY_HAVE_A_DEEPER_CAUSE else Verdict()
        if verdict.doubt is None:
            raise
        if refusal.cause == "noise-contradicted":
            raise NoDesignError(f"{refusal}. Also, {verdict.doubt}", refusal.cause) from None
        return [], verdict
    return sets, Challenge(logs, exosystem, sets).verdict()
