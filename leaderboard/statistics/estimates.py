"""The estimates behind the tables, with 95% intervals."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, betaincinv, stdtrit

LEVEL = 0.05  # of every test
TAIL = LEVEL / 2
MIN_FOR_BOOTSTRAP = 5

_SEED = 0
_LARGE_SAMPLE = 1000


def binomial_interval(successes: float, trials: int) -> tuple[float, float]:
    """Clopper and Pearson's exact interval for a share."""
    low = betaincinv(successes, trials - successes + 1, TAIL) if successes > 0 else 0.0
    high = betaincinv(successes + 1, trials - successes, 1 - TAIL) if successes < trials else 1.0
    return float(low), float(high)


def mean_interval(values: ArrayLike) -> tuple[float, float]:
    """Student's interval for the mean. One value has none."""
    sample = np.asarray(values, dtype=np.float64)
    if len(sample) < 2:
        return np.nan, np.nan
    reach = stdtrit(len(sample) - 1, 1 - TAIL) * sample.std(ddof=1) / np.sqrt(len(sample))
    return float(sample.mean() - reach), float(sample.mean() + reach)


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
