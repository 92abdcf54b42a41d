"""Numbers with 95% confidence intervals."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssa._support.checks import Array

_Z = 1.959963984540054  # two-sided 95%


@dataclass(frozen=True, eq=False)
class Estimate:
    r"""A number, or one for each step, with its 95% confidence interval.

    Format it like a number: ``f"{study.cost():.0f}"`` gives the value, the interval, and a
    remark if runs are left out.

    A mean of n runs has Student's interval, and a share :math:`p` has Wilson's, with :math:`z =
    1.96`:

    .. math:: \frac{n p + z^2 / 2 \pm z \sqrt{n p (1 - p) + z^2 / 4}}{n + z^2}.

    Attributes
    ----------
    value, lower, upper : float or ndarray
        The estimate, and the ends of its interval. NaN where there are too few runs.
    runs : int or ndarray
        How many runs it rests on.
    stopped : int or ndarray
        How many are left out because they had stopped. If any are, the estimate describes the
        survivors only.

    Examples
    --------
    >>> risk = ssa.Estimate(value=0.1, lower=0.055, upper=0.174, runs=100, stopped=0)
    >>> f"{risk:.1%}"
    '10.0% (5.5% to 17.4%)'
    """

    value: Any
    lower: Any
    upper: Any
    runs: Any
    stopped: Any

    def __getitem__(self, step: int) -> "Estimate":
        return Estimate(*(part[step] for part in vars(self).values()))

    def __format__(self, spec: str) -> str:
        if np.ndim(self.value):
            return "\n".join(f"step {k}: {self[k]:{spec}}" for k in range(len(self.value)))
        # With "z", what rounds to zero has no minus sign, which mere rounding error could flip.
        spec = re.sub(r"^(.?[<>=^])?[-+ ]?", r"\g<0>z", spec.replace("z", "") or ".4g", count=1)
        if np.isnan(self.value):
            text = "no value"
        elif np.isnan(self.lower):
            text = f"{self.value:{spec}} (too few runs for an interval)"
        else:
            text = f"{self.value:{spec}} ({self.lower:{spec}} to {self.upper:{spec}})"
        if self.stopped:
            text += self._remark(f"{self.stopped} of {self.runs + self.stopped} runs")
        return text

    def __str__(self) -> str:
        return format(self)

    def _remark(self, share: str) -> str:
        return f", leaving out {share} that stopped"


class _Peak(Estimate):
    def _remark(self, share: str) -> str:
        return f", counting the {share} that stopped only until they did"


def mean_of(values: Array, counted: Array | None = None) -> Estimate:
    """Student's interval over the first axis, from the entries `counted`: by default, not NaN."""
    from scipy.special import stdtrit

    counted = ~np.isnan(values) if counted is None else counted
    runs = counted.sum(axis=0)
    with np.errstate(all="ignore"):
        mean = np.where(counted, values, 0).sum(axis=0) / runs
        variance = np.where(counted, (values - mean) ** 2, 0).sum(axis=0) / (runs - 1)
        half = stdtrit(runs - 1, 0.975) * np.sqrt(variance / runs)
        return Estimate(mean, mean - half, mean + half, runs, len(values) - runs)


def share_of(events: Array) -> Estimate:
    """Wilson's interval over the first axis, skipping NaN. It keeps its width at 0 and 1."""
    runs, count = (~np.isnan(events)).sum(axis=0), np.nansum(events, axis=0)
    with np.errstate(all="ignore"):
        share, centre = count / runs, (count + _Z**2 / 2) / (runs + _Z**2)
        half = _Z * np.sqrt(count * (1 - share) + _Z**2 / 4) / (runs + _Z**2)
    lower, upper = np.clip(centre - half, 0, share), np.clip(centre + half, share, 1)
    return Estimate(share, lower, upper, runs, len(events) - runs)


def peak_of(events: Array) -> Estimate:
    """The largest share over the steps, for events of shape (runs, steps).

    The worst of many steps is high by chance. So the lower end is the largest of exact bounds
    that hold for all steps at once (Clopper and Pearson's, with Bonferroni's correction).
    """
    from scipy.special import betaincinv

    shares, counts = share_of(events), np.nansum(events, axis=0)
    worst = shares[int(np.nan_to_num(shares.value, nan=-1).argmax())]
    lowers = betaincinv(counts, shares.runs - counts + 1, 0.025 / len(counts))
    lower = np.minimum(np.where(counts > 0, lowers, 0).max(), worst.value)
    return _Peak(worst.value, lower, worst.upper, shares.runs[-1], shares.stopped[-1])


def paired_means(costs: Array) -> list[Estimate]:
    """The mean of each row of (selectors, runs), over the runs that all of them finished.

    NaN marks a run that stopped. Over its own runs, a selector that stops on the dear ones would
    look cheap. One that finished none takes no runs from the others.
    """
    finished = ~np.isnan(costs)
    common = finished[finished.any(axis=1)].all(axis=0)
    return [mean_of(row, own & common) for row, own in zip(costs, finished, strict=True)]
