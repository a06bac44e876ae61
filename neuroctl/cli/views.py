"""What the terminal says of a design and of a result."""

from typing import TYPE_CHECKING

from neuroctl.cli.terminal import say, say_all, show

if TYPE_CHECKING:
    from neuroctl.designs.design import Design
    from neuroctl.reporting.results import Result

AGENTS_SHOWN = 12


def show_design(design: "Design", verbose: bool) -> None:
    from neuroctl.reporting.answers import answers

    _show_answers(answers(design, {}, design.verdict))
    if verbose:
        _show_design_tables(design, design.choices, {})


def show_result(result: "Result", verbose: bool) -> None:
    from neuroctl.reporting import tables
    from neuroctl.reporting.answers import answers

    _show_answers(answers(result.design, result.runs, result.verdict))
    if not verbose:
        return
    _show_design_tables(result.design, result.choices, dict(result.known_model))
    show(tables.runs_table(result.runs))
    for_a_chip = result.scenario.hardware.limits or any(run.networks for run in result.runs.values())
    if for_a_chip and any(run.budget for run in result.runs.values()):
        show(tables.budget_table(result.runs))


def _show_answers(answers: list[tuple[str, list[str]]]) -> None:
    for question, (first, *others) in answers:
        say(f"{question:17}{first}")
        for line in others:
            say(f"{'':17}{line}")
    say()


def _show_design_tables(design: "Design", choices: tuple[str, ...], known_model: dict) -> None:
    from neuroctl.reporting import tables

    say_all("Chosen", choices)
    show(tables.agents_table(design, AGENTS_SHOWN))
    show(tables.margins_table(design, AGENTS_SHOWN))
    show(tables.certificate_table(design, known_model))
    if any(certificate.delta for certificate in design.certificate.values()):
        say_all("It assumes", design.assumptions)
