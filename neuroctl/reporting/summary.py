"""The content of summary.json."""

from dataclasses import asdict
from typing import Any

from neuroctl.base.findings import verdict_record
from neuroctl.reporting.outcome import Outcome, final_design
from neuroctl.simulation.run import Run

FORMAT = 1


def summary_of(outcome: Outcome) -> dict[str, Any]:
    game = final_design(outcome).game
    hardware = outcome.scenario.hardware
    statuses = {run.status for run in outcome.runs.values()}
    return {
        "format": FORMAT,
        "verdict": verdict_record(outcome.verdict),
        "status": "diverged" if outcome.failures else "stopped" if "stopped" in statuses else "ok",
        "equilibrium": {name: part.tolist() for name, part in game.split(game.equilibrium).items()},
        "runs": {name: run_summary(run) for name, run in outcome.runs.items()},
        "known_model": {kind: asdict(bounds) for kind, bounds in outcome.known_model.items()},
        "hardware": hardware.model_dump(mode="json", include=set(hardware.limits)),
        "choices": outcome.choices,
        "warnings": outcome.warnings,
    }


def run_summary(run: Run) -> dict[str, Any]:
    return {
        "engine": run.engine,
        "dt": run.dt,
        "spikes": run.spikes,
        "seconds": run.seconds,
        "status": run.status,
        "failure": run.failure,
        "duration": float(run.t[-1]),
        "final_E_F": run.final(run.E_F),
        "final_E_y": run.final(run.E_y),
        "backlog": run.backlog,
        "link_spikes": None,
        "link_spikes_at_rest": None,
        **run.effort,
        **asdict(run.audit),
        "budget": run.budget and dict(run.budget),
    }
