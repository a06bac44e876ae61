"""What `check` writes and says: the design's prediction over a later log, and what has changed."""

import base64
from collections.abc import Sequence
from pathlib import Path

from neuroctl.common.canvas import png
from neuroctl.common.files import staged, write_json, write_text
from neuroctl.common.findings import Verdict, verdict_record
from neuroctl.common.markup import render
from neuroctl.designs.comparison import Comparison
from neuroctl.designs.figures import about_restarts, log_figure, prediction_figure
from neuroctl.logs.log import Log
from neuroctl.report.answers import check_lines

FORMAT = 1


def write_check(comparison: Comparison, logs: Sequence[Log], verdict: Verdict, out: Path) -> None:
    agent = comparison.agent
    drawn = {"log": (log_figure(logs[0]), f"The {'first ' if len(logs) > 1 else ''}log that was checked.")}
    estimates = []
    if prediction := comparison.prediction():
        caption = f"The design's model over the readings. {about_restarts(prediction)}"
        drawn["prediction"] = prediction_figure(agent, prediction), caption
        change = comparison.likeliest
        estimates = [
            {"input": name, "gain": gain, "delay": steps * comparison.step}
            for name, gain, steps in zip(agent.input_names, change.gains, change.delays, strict=True)
        ]
    images = {name: png(figure) for name, (figure, _) in drawn.items()}
    figures = {name: {"data": base64.b64encode(images[name]).decode(), "caption": drawn[name][1]} for name in drawn}
    page = render("check.html.j2", name=agent.name, lines=check_lines(verdict), estimates=estimates, figures=figures)
    with staged(out) as stage:
        write_text(stage / "check.html", page)
        write_json(stage / "check.json", {"format": FORMAT, "verdict": verdict_record(verdict), "inputs": estimates})
        for name, image in images.items():
            (stage / f"check_{name}.png").write_bytes(image)
