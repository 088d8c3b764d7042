import numpy as np
import pytest

import envs
from envs import suites
from envs.scenarios import NAMES, in_force


def starts(name, count=300, **keywords):
    scenario = in_force(name, "starts")
    return np.array([suites.numbered_draw(scenario, 0, k, **keywords).x0 for k in range(count)])


@pytest.mark.parametrize("suite", suites.SUITES)
def test_the_first_episodes_are_the_published_starts(suite):
    env = envs.make("mechanical-ring", suite=suite)
    for episode, x0 in enumerate([[2.5, -2.5, 5, 2], [-1, 1, 5, -5]]):
        env.reset(seed=7, options={"episode": episode})
        assert env.unwrapped.state.tolist() == [*x0, 2, 2]


def test_the_paper_suite_has_no_further_episode():
    with pytest.raises(ValueError, match="1 published start"):
        envs.make("mechanical").reset(options={"episode": 1})


def test_a_plain_reset_is_published_in_paper_and_random_elsewhere():
    assert envs.make("cable-robot").reset(seed=1)[0].tolist() == [-0.02, 0, 0, 0, -0.35, 0.05]
    env = envs.make("cable-robot", suite="starts")
    assert len({tuple(env.reset(seed=seed)[0]) for seed in (1, 2, 1)}) == 2


def test_an_episode_depends_on_its_seed_and_number_alone():
    fresh, used = (envs.make("mechanical", suite="noise") for _ in range(2))
    used.reset(seed=5)
    used.step([1, 1])
    observations = [env.reset(seed=2, options={"episode": 4})[0] for env in (fresh, used)]
    assert (observations[0] == observations[1]).all()
    assert (fresh.step([0, 0])[0] == used.step([0, 0])[0]).all()
    assert (fresh.reset(seed=3, options={"episode": 4})[0] != observations[0])[:4].all()


def test_published_draws_never_change():
    # Stored results name their episodes by seed and number.
    draw = suites.numbered_draw(in_force("mechanical", "mismatch"), 0, 1)
    assert [*draw.x0, *draw.hidden["gain"]] == pytest.approx(
        [-0.083445, 0.574047, -4.722562, -2.234223, 1.101438, 1.084305], abs=1e-6
    )


def test_training_tuning_validation_and_evaluation_share_no_start():
    env = envs.make("mechanical", suite="starts")
    training = [env.reset(seed=seed)[0][:4] for seed in range(300)]
    every = np.vstack([training, *(starts("mechanical", purpose=purpose) for purpose in suites.PURPOSES)])
    assert len(np.unique(every[:, 0])) == len(every)


def test_random_starts_fill_their_stated_regions():
    for name in NAMES[:3]:
        assert np.abs(starts(name)[2:]).max(axis=0) == pytest.approx([2.45, 2.45, 4.9, 4.9], rel=0.021)
    assert 1 <= np.linalg.norm(starts("mechanical-ring")[:, :2], axis=1).min() < 1.05
    robots = starts("two-robots")
    assert 3.9 < np.abs(robots).max() <= 4
    assert 1.75 <= np.linalg.norm(robots.reshape(-1, 2) - 2, axis=1).min() < 1.8
    assert np.linalg.norm(robots[:, :2] - robots[:, 2:], axis=1).min() >= 0.5
    loads = starts("cable-robot")
    assert loads.min(axis=0) == pytest.approx([-0.59, -0.195, -0.195, -0.195], abs=0.011)
    assert loads.max(axis=0) == pytest.approx([0.29, 0.195, 0.195, 0.195], abs=0.011)
    assert np.hypot(loads[:, 0] + 0.2, loads[:, 2]).min() >= 0.15


def test_noise_is_clipped_gaussian_on_x_alone_and_leaves_the_score_true():
    noisy, clean = (envs.make("two-robots", suite=suite) for suite in ("noise", "paper"))
    for env in (noisy, clean):
        env.reset(seed=0, options={"episode": 0})
    errors = np.array([noisy.step([0.1] * 4)[0] - clean.step([0.1] * 4)[0] for _ in range(2000)])
    assert errors[:, :4].std() == pytest.approx(0.02, rel=0.03)
    assert np.abs(errors).max() == pytest.approx(0.06)
    assert not errors[:, 4:].any()
    assert noisy.unwrapped.metrics() == clean.unwrapped.metrics()


def test_inputs_arrive_two_periods_late():
    env = envs.make("two-robots", suite="delay")
    path = [env.reset(seed=0)[0][0]] + [env.step([speed, 0, 0, 0])[0][0] for speed in (1, 2, 3, 4)]
    np.testing.assert_allclose(np.diff(path), [0, 0, 0.01, 0.02], atol=1e-12)
    assert env.unwrapped.metrics().effort == pytest.approx(0.3)


def test_the_cables_hold_the_load_until_the_first_input_arrives():
    env = envs.make("cable-robot", suite="delay")
    start, _ = env.reset(options={"x0": [0.2, 0, -0.1, 0]})
    moved = [np.abs(env.step([0, 0])[0] - start).max() for _ in range(3)]
    assert moved == pytest.approx([0, 0, 0.0981], abs=1e-9)


def test_the_hidden_gain_scales_the_clipped_input_and_stays_for_the_episode():
    env, gains = envs.make("two-robots", suite="mismatch"), []
    for episode in range(100):
        path = [env.reset(seed=0, options={"episode": episode})[0]] + [env.step([9] * 4)[0] for _ in range(2)]
        first, second = np.diff(path, axis=0)[:, :4] / 0.06
        np.testing.assert_allclose(first, second)
        gains.append(first)
    assert (np.min(gains), np.max(gains)) == pytest.approx((0.805, 1.195), abs=0.005)
    assert env.unwrapped.metrics().effort == pytest.approx(0.02 * 4 * 36)


@pytest.mark.parametrize(
    ("suite", "expected"),
    [
        ("paper", (0.01, 0, 0, 0)),
        ("starts", (0.01, 0, 0, 0)),
        ("noise", (0.01, 0, 0.006, 0)),
        ("delay", (0.01, 2, 0, 0)),
        ("slow", (0.05, 0, 0, 0)),
        ("mismatch", (0.01, 0, 0, 0.05)),
    ],
)
def test_what_a_controller_may_read(suite, expected):
    # Beginning from another suite shows that suites replace each other instead of adding up.
    scenario = envs.make(in_force("cable-robot", "slow"), suite=suite).unwrapped.scenario
    bounds = scenario.uncertainty
    assert (scenario.dt, bounds.delay, bounds.noise, bounds.gain) == pytest.approx(expected)


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'noise'"):
        envs.make("mechanical", suite="noisy")
    with pytest.raises(ValueError, match="Did you mean 'two-robots'"):
        envs.make("two_robots")
