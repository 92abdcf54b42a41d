"""How many samples test each stage, and how much risk the offsets may aim at there.

Unsafe offsets have to pass at the very stage where they are unsafe. So each stage may have a test
of its own size, and the union bound runs over the attempts only.
"""

import math

import numpy as np

from ssa._support import checks
from ssa._support.checks import Array
from ssa.selection import sampled_test
from ssa.selection.sampled_test import SampledTest

ATTEMPTS = 3  # tests in one selection, each with its share of delta

# The more violations a test would see at a risk of epsilon, the more of epsilon it lets one use.
# So a test takes some samples, but no fewer or more than would see these numbers of violations.
_LARGEST = 80_000, (40, 800)  # for stage 1, which concerns the input that is applied
_SMALLEST = 3_000, (12, 30)  # for late stages, which keep slack anyway for the next step's sake
DELTA = 0.01  # the default, for which those sizes hold
PILOT = 256  # samples: enough for a mean and a deviation. No test has fewer.
_FALSE_ALARM = 0.002  # the chance that a stage fails its test, if its risk is the one aimed at
_PILOT_ERROR = 0.1  # in deviations: about two standard errors of a pilot's back-off
_RAMP = 3  # the stages over which the margin grows to that of the smallest test
HAIR = 0.02  # in deviations: what the search leaves for its own small errors


def deviations_for(risk: Array | float) -> Array:
    """How far out a normal tail of this probability begins."""
    from scipy.special import ndtri

    return -ndtri(risk)


class Budget:
    """`tests` is a ladder, on which each rung has half the samples of the one before.

    Attributes
    ----------
    levels, distances : ndarray, shape (K, rungs)
        For each constraint, the risk that passes each test; and the same in deviations.
    delta : float
        A bound on the chance that some attempt is unsafe and passes, whichever tests it takes.
    roll_outs : int
        About the work of one selection, by which an engine is chosen.
    """

    def __init__(self, epsilons: tuple[float, ...], delta: float) -> None:
        from scipy.special import gammaincinv

        risks, constraints = epsilons or (0.1,), len(epsilons)  # with none, samples give the cost
        epsilon = min(risks)
        stricter = max(math.log(delta / ATTEMPTS) / math.log(DELTA / ATTEMPTS), 1)
        largest, smallest = (
            max(round(stricter * np.clip(samples * epsilon, *violations) / epsilon), PILOT)
            for samples, violations in (_LARGEST, _SMALLEST)
        )
        if largest > checks.MAX_SAMPLES:
            raise ValueError(
                f"epsilon = {epsilon:g} is too small to certify by sampling: it takes "
                f"{largest:,} samples, past the limit of {checks.MAX_SAMPLES:,}. Accept "
                "more risk, or use LinearSelector if the problem is linear"
            )
        sizes = [largest >> rung for rung in range((largest // smallest).bit_length())]
        self.tests = [
            sampled_test.design(risks, constraints, None, size, delta, ATTEMPTS, "binomial")
            for size in sorted({*sizes, smallest}, reverse=True)
        ]
        self.delta, self.roll_outs = max(test.delta for test in self.tests), ATTEMPTS * largest
        # The count of violations is nearly Poisson's, whose tail is the incomplete gamma function.
        levels = [gammaincinv(test.allowed + 1, _FALSE_ALARM) / test.samples for test in self.tests]
        self.levels = np.transpose(levels)
        self.distances = deviations_for(self.levels)

    def margins(self, stages: int) -> Array:
        """The deviations that each stage keeps beyond what the largest test needs: (K, stages)."""
        most = self.distances[:, -1:] - self.distances[:, :1] + _PILOT_ERROR
        return most * np.minimum(np.arange(stages) / _RAMP, 1)

    def tests_for(self, spare: Array) -> list[SampledTest]:
        """For each stage, the smallest test that so many spare deviations, shape (K, N), pass."""
        reached = self.distances[:, :1] + spare - _PILOT_ERROR
        passes = (reached[:, None] >= self.distances[:, 1:, None]).all(axis=0)
        return [self.tests[rung] for rung in passes.sum(axis=0)]
