"""`check`: does a later log agree with a stored design?"""

from pathlib import Path
from typing import Any

from neuroctl.common.errors import InputError, remark, warn
from neuroctl.common.files import PathLike, check_writable
from neuroctl.common.findings import Verdict, about, first_objection
from neuroctl.common.threads import one_thread
from neuroctl.designs.comparison import Comparison
from neuroctl.designs.design import Design, load_design
from neuroctl.identification.preparing import prepared
from neuroctl.logs.log import Log
from neuroctl.logs.names import matched
from neuroctl.synthesis.controller import AgentDesign


def check(design: Design | PathLike, log: Any, *, agent: str | None = None, out: PathLike | None = None) -> Verdict:
    """Hold a later log of the rig against a design, and return a Verdict on the two.

    Its answer is "no" if the log contradicts the design's models, and "only-if" if it moves too little to tell.

    Parameters
    ----------
    design : Design or path
        A Design, a design.json, or the folder that holds one.
    log : Log, path, DataFrame or a list of them
        From an experiment or from `drive`. Its columns are found by the names that they have in the design.
    agent : str, optional
        The agent whose rig it is. It can be left out if there is only one.
    out : path, optional
        The folder to write check.html and check.json to. Left out, nothing is written.
    """
    loaded = design if isinstance(design, Design) else load_design(design)
    designed = loaded.agent(agent)
    sources = log if isinstance(log, list | tuple) else [log]
    if not sources:
        raise InputError("log: give at least one")
    if out is not None:
        check_writable(Path(out))
    if objection := first_objection(loaded.verdict.findings):
        remark("forced", f"the design's own answer is no, whatever this log shows: {objection}")
    as_read = [_as_designed(source, designed) for source in sources]
    doubts = dict.fromkeys(finding for each in as_read for finding in each.findings if finding.effect != "yes")
    logs, skipped = prepared(as_read)
    with one_thread():
        comparison = Comparison(designed, logs)
        verdict = Verdict(about(designed.name, [*comparison.findings(), *doubts, *skipped]))
    if out is not None:
        from neuroctl.report.check_page import write_check

        write_check(comparison, logs, verdict, Path(out))
    return verdict


def _as_designed(source: Any, agent: AgentDesign) -> Log:
    """Return the log with the design's inputs and measured signals, in the design's order."""
    if not isinstance(source, Log):
        from neuroctl.logs.readers.read import read_by_names

        sample_time = agent.models.point.sample_time
        source = read_by_names(source, agent.input_names, agent.state_names, agent.log_keys, sample_time)
        warn(*source.findings)
        return source
    inputs = matched(agent.input_names, source.input_names, "the log")
    measured = matched(agent.state_names, source.state_names, "the log")
    before = None if source.inputs_before is None else source.inputs_before[inputs]
    names: dict[str, Any] = {"input_names": agent.input_names, "state_names": agent.state_names}
    reordered = Log(
        t=source.t,
        inputs=source.u[:, inputs],
        states=source.x[:, measured],
        inputs_before=before,
        source=source.source,
        **names,
    )
    reordered.findings = source.findings
    return reordered
