"""What the checks find, as data, and the one verdict that is made of it."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, get_args

from neuroctl.base.codes import CONDITIONS, KNOWN_CODES
from neuroctl.base.wording import listing

# From best to worst.
Answer = Literal["yes", "only-if", "no"]
ANSWERS: tuple[Answer, ...] = get_args(Answer)


@dataclass(frozen=True)
class Finding:
    """One thing that a check found. `str(finding)` is its warning.

    Parameters
    ----------
    code : str
        A short, stable name for the kind of finding. docs/diagnoses.md lists them all.
    effect : str
        The best answer that this finding leaves: "yes" if it is only worth knowing, "only-if" or "no".
    message : str
        What was found, in words. The wording may change between releases, so decide by `code`.
    remedy : str
        What to do about it.
    agent : str or None
        The agent that it concerns, or None if it concerns the whole design or run.
    """

    code: str
    effect: Answer
    message: str
    remedy: str = ""
    agent: str | None = None

    def __post_init__(self) -> None:
        if self.code not in KNOWN_CODES:
            raise ValueError(f"code: {self.code!r} is not known to this version; upgrade neuroctl")
        if self.effect not in ANSWERS:
            raise ValueError(f"effect: must be one of {ANSWERS} (got {self.effect!r})")
        if self.effect == "only-if" and self.code not in CONDITIONS:
            raise ValueError(f"effect: {self.code!r} names no condition, so it cannot be 'only-if'")

    def __str__(self) -> str:
        sentences = f"{self.message}. {self.remedy}" if self.remedy else self.message
        return sentences if self.agent is None else f"agent {self.agent!r}: {sentences}"


@dataclass(frozen=True, repr=False)
class Verdict:
    """The answer to "will it work?", with all that it rests on.

    Parameters
    ----------
    findings : tuple of Finding
        What the checks found. With none, the answer is "yes".
    """

    findings: tuple[Finding, ...] = ()

    @property
    def answer(self) -> Answer:
        """The worst effect among the findings.

        "yes": there is a bound, and the log was able to test what it rests on.
        "only-if": there is a bound, under a condition that the log could not test.
        "no": there is no bound, or a run or a later log contradicts it.
        """
        return max((finding.effect for finding in self.findings), key=ANSWERS.index, default="yes")

    def __repr__(self) -> str:
        codes = dict.fromkeys(finding.code for finding in self.findings)
        return f"<Verdict {self.answer}: {', '.join(codes) or 'no findings'}>"


def verdict_record(verdict: Verdict) -> dict[str, Any]:
    """Return the verdict as the JSON files hold it."""
    return {"answer": verdict.answer, "findings": [asdict(finding) for finding in verdict.findings]}


def first_objection(findings: Iterable[Finding]) -> Finding | None:
    """Return the first finding that makes the answer "no"."""
    return next((finding for finding in findings if finding.effect == "no"), None)


def about(agent: str, findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Return the findings as this agent's."""
    return tuple(replace(finding, agent=agent) for finding in findings)


def without(findings: Iterable[Finding], *codes: str) -> tuple[Finding, ...]:
    return tuple(finding for finding in findings if finding.code not in codes)


def warning_lines(findings: Iterable[Finding], agent_count: int) -> tuple[str, ...]:
    """Return a line for each distinct finding, with the agents that it concerns."""
    return grouped(((finding.agent, str(replace(finding, agent=None))) for finding in findings), agent_count)


def grouped(remarks: Iterable[tuple[str | None, str]], agent_count: int) -> tuple[str, ...]:
    """Return each distinct remark once, from pairs of (agent or None, remark)."""
    concerned: dict[str, list[str]] = defaultdict(list)
    for agent, remark in remarks:
        names = concerned[remark]
        if agent is not None:
            names.append(agent)
    return tuple(_whose(list(dict.fromkeys(names)), agent_count) + remark for remark, names in concerned.items())


def _whose(names: list[str], agent_count: int) -> str:
    if not names:
        return ""
    if len(names) == 1:
        return f"agent {listing(names)}: "
    if len(names) == agent_count:
        return "all agents: "
    return f"agents {listing(names)}: "
