"""What the default gain must keep to, and how hard it is searched for. docs/method.md gives the reasons."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Specifications:
    """Inputs and outputs count in their deviations in the log."""

    max_sensitivity: float = 2.0
    thin_sensitivity: float = 3.0  # above this peak, a gain margin of 1.5 is no longer sure
    peak_input: float = 3.0  # for a step of the output
    over_steady: float = 1.5  # or this many times the input that holds the step
    with_soft_moves: float = 10.0  # a loop with a step may ask so many times more, since its moves are soft
    noisy_input: float = 0.7  # the spread that the log's noise may cause
    replay_margin: float = 0.5  # the loop gain about what the model missed
    rate_limited_margin: float = 0.2  # the same behind a slow valve, which is quicker at rest than the log shows
    slowest_retreat: float = 4.0  # a loop may be made so many times slower to keep that
    log_lengths: float = 2.0  # within which a loop with a step must settle
    gain_margin: float = 1.5  # whatever the log says, together with the next
    rows_of_delay: float = 1.0
    margins_with_lead: float = 0.6  # the share of those for an unstable plant, which cannot have a stable one's
    steepest_margin: float = 1.4  # the gain margin in the steepest part of the range
    roll_off: float = 2.2  # on (the peak of |K S| above the crossover) × |G| at the crossover. A PI has about 1.6
    roll_off_with_lead: float = 8.0  # for a plant that is unstable, integrates twice or rings


@dataclass(frozen=True)
class SearchPass:
    """One pass over the ranked fits."""

    max_log_variance_gap: float  # how far the logarithm of a set's error variance may be above the best
    set_inflation: float  # of the set, which the gain must bear


@dataclass(frozen=True)
class Search:
    """For a log of inputs and outputs."""

    # Sets that leave much room come first, since their bounds are far tighter.
    first_pass: SearchPass = SearchPass(max_log_variance_gap=0.15, set_inflation=1.7)
    second_pass: SearchPass = SearchPass(max_log_variance_gap=0.7, set_inflation=1.1)
    multiples: tuple[int, ...] = (2, 4, 10, 20, 50, 100, 200, 500)  # of the log's step
    steps_to_settle: int = 40  # that a coarser step must leave the loop
    rows_left: int = 150  # and the log
    steps_tried: int = 4
    sets_tried: int = 3
    sets_screened: int = 20
    failures_in_a_row: int = 4
    beyond_the_filters: float = 0.15  # filters are too short if older inputs explain this share of the residual
    likeliest: float = 1 / 3  # the likeliest models are those of a set this many times as large
    bandwidth_ratio: float = 1.7  # between one bandwidth and the next
    rate_shares: tuple[float, ...] = (0.7, 0.4, 0.15)  # of the central model's rate; the first that holds is certified
    input_rate_weight: float = 0.6  # on the inputs' rate of change, which makes the default gain roll off
    near_the_best: float = 1.1  # where no gain meets the specifications, the fastest that is this near will do
    violators_tried: int = 5
    clearly_faster: float = 0.85  # a better-founded set or a coarser step wins, unless another takes under this share


@dataclass(frozen=True)
class SimpleModelUse:
    """When a gain, two lags and a dead time will do."""

    least_explained: float = 0.6  # of the output's deviation
    least_certainty: float = 4.0  # its gain, in standard errors
    set_inflations: tuple[float, ...] = (1.5, 1.05)
    only_noise: float = 1.15  # a residual of at most so many times the noise shows nothing that the model lacks
    doubtful_lag: float = 0.25  # otherwise this share of its second lag may be dead time
    quickest: float = 6.0  # no loop settles much sooner than in so many times its dead time and smaller lags
    far_faster: float = 0.4  # the share of the time for which a plain yes is given up


SPECS = Specifications()
SEARCH = Search()
SIMPLE = SimpleModelUse()
