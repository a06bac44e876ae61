"""How designs and results show at a prompt and in a notebook. The report's own code draws them."""

from typing import TYPE_CHECKING

from neuroctl.base.files import printable
from neuroctl.base.findings import Verdict
from neuroctl.base.wording import counted, listing, shortened
from neuroctl.designs.design import Design
from neuroctl.reporting import tables
from neuroctl.reporting.answers import answers, promises, verdict_lines
from neuroctl.reporting.markup import render
from neuroctl.reporting.outcome import Outcome, final_design

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_AGENTS = 12
_LONGEST_LINE = 160


def design_text(design: Design) -> str:
    names = listing([agent.name for agent in design.agents], 3)
    title = f"Design for {counted(len(design.agents), 'agent')}: {names}"
    return _text(title, [*_verdict_text(design, design.verdict), *promises(design, 3)])


def result_text(result: Outcome) -> str:
    runs = [
        f"{name}: {run.spikes:,} spikes in {run.t[-1]:g} s, and then ‖F(y)‖ up to {run.audit.observed_delta:.3g}"
        for name, run in result.runs.items()
    ]
    return _text(f"Result of {result.scenario.name!r}", [*_verdict_text(result.design, result.verdict), *runs])


def _verdict_text(design: Design, verdict: Verdict) -> list[str]:
    lines = verdict_lines(design, verdict)[:1]
    if verdict.findings:
        lines.append("findings: " + ", ".join(dict.fromkeys(finding.code for finding in verdict.findings)))
    return lines


def _text(title: str, lines: list[str]) -> str:
    return "<" + "\n  ".join(shortened(printable(line), _LONGEST_LINE) for line in (title, *lines)) + ">"


def design_html(design: Design) -> str:
    return render(
        "notebook.html.j2",
        answers=answers(design, {}, design.verdict),
        warnings=design.warnings,
        tables=[tables.agents_table(design, _MOST_AGENTS), tables.margins_table(design, _MOST_AGENTS)],
    )


def result_html(result: Outcome) -> str:
    return render(
        "notebook.html.j2",
        answers=answers(result.design, result.runs, result.verdict),
        warnings=result.warnings,
        tables=[tables.runs_table(result.runs)] if result.runs else [],
    )


def design_figure(design: Design, agent: str | None) -> "Figure":
    from neuroctl.reporting import evidence

    return evidence.responses(evidence.least_explained(design) if agent is None else design.agent(agent))


def result_figure(result: Outcome) -> "Figure":
    from neuroctl.reporting import motion

    return motion.trajectories(final_design(result), result.runs)
