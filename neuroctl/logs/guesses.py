"""What a reader's guesses mean for the answer. A wrong guess at the times puts a whole model off by that factor."""

from collections.abc import Iterable

from neuroctl.base.findings import Finding


class DoubtfulTimes(str):
    """A reader's warning that the log's times may not be seconds."""

    code = "time-unit"


class AssumedStep(DoubtfulTimes):
    """A reader's warning that it found no usable times, and took the step from another log."""

    code = "assumed-step"


def findings_of(guesses: Iterable[str]) -> list[Finding]:
    return [
        Finding(guess.code, "only-if", str(guess))
        if isinstance(guess, DoubtfulTimes)
        else Finding("guessed-reading", "yes", guess)
        for guess in dict.fromkeys(guesses)
    ]
