"""Stored designs of released formats, brought up to today's."""

from typing import Any

from neuroctl.base.errors import InputError

FORMAT = 2


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    if content["format"] == 1:
        _from_1(content)
    if content["format"] != FORMAT:
        raise InputError(f"format {content['format']!r} is not known to this version; upgrade neuroctl")
    return content


def _from_1(content: dict[str, Any]) -> None:
    """Format 1 holds designs in continuous time, with the paper's start and no limits."""
    for agent in content["agents"]:
        agent.update(bias=None, log_digest=None, input_limits=None, move_time=None, start_inputs=None)
        agent["models"].update(filters=None, innovation=None)
        agent["models"]["point"].update(inputs=None)
    for certificate in content["certificate"].values():
        certificate.update(output_bounds={}, input_ranges={})
    content["options"].get("design", {}).setdefault("move_time", None)
    content.update(format=2, conditions={}, ideal_certificate=None, formats=None)
