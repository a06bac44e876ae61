"""The codes of all findings. A new check adds its code here, and a row to docs/diagnoses.md."""

# For each code that can make the answer "only-if", the words that follow "Only if".
CONDITIONS = {
    "single-step": "the rig is linear, and nothing drifted during its one step",
    "two-levels": "the rig is linear between the two levels of its input",
    "beyond-the-log": "the rig behaves at the target as it did in the log",
    "simple-model": "the rig is as simple as a gain, two lags and a dead time",
    "processed-readings": "the logger's processing hid nothing that matters",
    "not-linear": "the rig is nearly linear about the target",
    "drift": "the load that crept during the log stays still",
    "periodic-load": "the periodic load in the log stops",
    "unexplained-motion": "whatever else moved the rig in the log stays still",
    "unseen-resonance": "the rig has no sharp resonance that its log missed",
    "other-log": "the rig is still the one that the design was made for",
    "uncovered-hardware": "the hardware limits that the certificate leaves out do no harm",
}

_OF_LOGS = (
    "bad-readings",
    "dead-time",
    "feedthrough",
    "guessed-reading",
    "hidden-states",
    "ignored-keys",
    "input-not-excited",
    "inputs-collinear",
    "inputs-logged-late",
    "noise-contradicted",
    "output-not-excited",
    "residual-not-white",
    "sampled-too-slowly",
    "sign-unknown",
    "state-not-excited",
    "too-few-samples",
    "too-noisy",
    "undetermined",
)
_OF_DESIGNS = (
    "coupling-too-strong",
    "design-edited",
    "epsilon-not-met",
    "ignored-options",
    "later-target",
    "more-outputs-than-inputs",
    "no-bound",
    "no-bound-on-hardware",
    "out-of-reach",
    "plant-outside-set",
    "rate-too-high",
    "slow-mode",
    "stored-warning",
    "thin-margins",
    "unstabilisable",
    "zero",
)
_OF_RUNS = (
    "above-certificate",
    "backlog",
    "diverged",
    "large-ripple",
    "limit-rounded-away",
    "not-settled",
    "overflow",
    "saturated",
)
KNOWN_CODES = frozenset((*CONDITIONS, *_OF_LOGS, *_OF_DESIGNS, *_OF_RUNS))
