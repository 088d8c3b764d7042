"""The estimates behind the tables, with 95% intervals."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, betaincinv, stdtr, stdtrit

LEVEL = 0.05  # of every test
TAIL = LEVEL / 2
MIN_FOR_BOOTSTRAP = 5

_SEED = 0
_LARGE_SAMPLE = 1000
_GROUP_RESAMPLES = 500  # which give a standard error to 3%


def binomial_interval(successes: float, trials: int) -> tuple[float, float]:
    """Clopper and Pearson's exact interval for a share."""
    low = betaincinv(successes, trials - successes + 1, TAIL) if successes > 0 else 0.0
    high = betaincinv(successes + 1, trials - successes, 1 - TAIL) if successes < trials else 1.0
    return float(low), float(high)


class Spread(NamedTuple):
    """What one source of chance, the episodes or a group's seeds, adds to the variance of an estimate."""

    variance: float
    freedom: float

    @classmethod
    def of_mean(cls, values: np.ndarray) -> Spread:
        """As resampling the values would give it, without the bias of a small sample."""
        count = len(values)
        return cls(float(values.var(ddof=1)) / count if count > 1 else np.nan, count - 1)


def student(estimate: float, spreads: Sequence[Spread]) -> tuple[float, float, float]:
    """Student's interval, with Satterthwaite's degrees of freedom, and the p-value of a true zero."""
    variance = sum(spread.variance for spread in spreads)
    if not variance > 0:
        return (estimate, estimate, float(estimate == 0)) if variance == 0 else (np.nan, np.nan, np.nan)
    freedom = 1 / sum((spread.variance / variance) ** 2 / spread.freedom for spread in spreads)
    error = np.sqrt(variance)
    reach = stdtrit(freedom, 1 - TAIL) * error
    return float(estimate - reach), float(estimate + reach), float(2 * stdtr(freedom, -abs(estimate) / error))


def mean_interval(values: np.ndarray, draws: np.ndarray, members: np.ndarray) -> tuple[float, float]:
    """Values that share a draw, or a group's member, are not independent, and count as one cluster."""
    if len(np.unique(draws)) < 2:
        return np.nan, np.nan
    mean = float(values.mean())
    totals = [np.bincount(cluster, values - mean) for cluster in _clusters(draws, members)]
    return student(mean, [Spread.of_mean(total * len(total) / len(values)) for total in totals])[:2]


def group_interval(values: np.ndarray, draws: np.ndarray, members: np.ndarray) -> tuple[float, float]:
    """For the interquartile mean of a group's costs, from resampling its episodes and its members.

    Percentiles of five seeds are far too narrow, so the resamples give Student's interval of the logarithm.
    """
    estimate, order = interquartile_mean(values), np.argsort(values)
    if len(np.unique(draws)) < MIN_FOR_BOOTSTRAP or not 0 < estimate < np.inf:
        return np.nan, np.nan
    rng, spreads, unbounded = np.random.default_rng(_SEED), [], False
    for cluster in _clusters(draws[order], members[order]):
        count = cluster.max() + 1
        times = rng.multinomial(count, np.full(count, 1 / count), _GROUP_RESAMPLES)
        batches = np.array_split(times, min(len(times), 1 + len(values) // _LARGE_SAMPLE))
        means = np.concatenate([_repeated_means(values[order], batch[:, cluster]) for batch in batches])
        unbounded |= np.isinf(means).mean() > TAIL
        variance = np.log(means[(means > 0) & (means < np.inf)]).var()
        spreads.append(Spread(variance * count / (count - 1), count - 1))
    low, high, _ = student(np.log(estimate), spreads)
    return float(np.exp(low)), np.inf if unbounded else float(np.exp(high))


def _clusters(*labels: np.ndarray) -> list[np.ndarray]:
    """Each kind of label that varies, numbered from 0."""
    return [numbers for each in labels if (numbers := np.unique(each, return_inverse=True)[1]).any()]


def _repeated_means(ordered: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The interquartile mean of sorted values, for each row of how many times each is taken."""
    ends = times.cumsum(axis=1)
    cut = ends[:, -1:] // 4
    kept = np.maximum(np.minimum(ends, ends[:, -1:] - cut) - np.maximum(ends - times, cut), 0)
    return (np.where(kept > 0, ordered, 0) * kept).sum(axis=1) / kept.sum(axis=1)


def sign_test(one: int, other: int) -> float:
    """The exact two-sided p-value that two outcomes are as likely. On discordant pairs it is McNemar's."""
    return min(1.0, 2 * float(bdtr(min(one, other), one + other, 0.5)))


def interquartile_mean(values: ArrayLike, missing: int = 0) -> float:
    """The mean without the ⌊n/4⌋ smallest and largest values. Each `missing` one counts as infinite."""
    ordered = np.sort(np.asarray(values, dtype=np.float64))
    count = len(ordered) + missing
    cut = count // 4
    return np.inf if missing > cut else float(ordered[cut : count - cut].mean())


def bootstrap_interval(values: ArrayLike) -> tuple[float, float]:
    """The percentile interval of the interquartile mean. The same values in any order give the same one."""
    ordered = np.sort(np.asarray(values, dtype=np.float64))
    count = len(ordered)
    if count < MIN_FOR_BOOTSTRAP:
        return np.nan, np.nan
    if count <= _LARGE_SAMPLE:
        means = ordered[_shared_resamples(count)].mean(axis=1)
    else:
        rng = np.random.default_rng(_SEED)
        means = np.concatenate([ordered[_resamples(rng, count, 20)].mean(axis=1) for _ in range(50)])
    # Neither end interpolates, which would turn an infinite mean into NaN.
    return float(np.quantile(means, TAIL, method="lower")), float(
        np.quantile(means, 1 - TAIL, method="higher")
    )


@functools.lru_cache(maxsize=4)
def _shared_resamples(count: int) -> np.ndarray:
    return _resamples(np.random.default_rng(_SEED), count, 2000).astype(np.intp)


def _resamples(rng: np.random.Generator, count: int, repeats: int) -> np.ndarray:
    """The middle half of each resample, as positions in the sorted sample."""
    positions = np.sort(rng.integers(count, size=(repeats, count), dtype=np.int32), axis=1)
    return positions[:, count // 4 : count - count // 4]
