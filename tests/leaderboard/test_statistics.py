import numpy as np
import pytest
from scipy import stats

from leaderboard.statistics.estimates import binomial_interval, bootstrap_interval, interquartile_mean


@pytest.mark.parametrize(("safe", "episodes"), [(0, 1), (1, 1), (0, 20), (19, 20), (20, 20), (731, 2500)])
def test_the_binomial_interval_is_scipys_exact_one(safe, episodes):
    expected = stats.binomtest(safe, episodes).proportion_ci(method="exact")
    assert binomial_interval(safe, episodes) == pytest.approx(tuple(expected), abs=1e-9)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 7, 20, 101])
def test_the_interquartile_mean_is_scipys_trimmed_mean(count):
    values = np.random.default_rng(count).lognormal(size=count)
    assert interquartile_mean(values) == pytest.approx(stats.trim_mean(values, 0.25))
    for missing in (1, 2, 40):
        padded = np.append(values, [np.inf] * missing)
        assert interquartile_mean(values, missing) == pytest.approx(stats.trim_mean(padded, 0.25))


@pytest.mark.parametrize("count", [20, 1200])
@pytest.mark.slow
def test_the_bootstrap_agrees_with_scipys_and_ignores_order(count):
    values = np.random.default_rng(1).lognormal(size=count)
    resamples = np.random.default_rng(2).choice(values, (4000, count))
    expected = np.quantile(stats.trim_mean(resamples, 0.25, axis=1), [0.025, 0.975])
    assert bootstrap_interval(values) == pytest.approx(expected, abs=0.08 * np.ptp(expected))
    assert bootstrap_interval(values[::-1]) == bootstrap_interval(values)


def test_failures_make_the_upper_end_infinite_and_few_episodes_give_no_interval():
    assert bootstrap_interval([1.0] * 16 + [np.inf] * 4) == (1.0, np.inf)
    assert np.isnan(bootstrap_interval([1.0, 2.0])).all()
