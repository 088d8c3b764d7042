"""Every built-in controller behaves as a Python object."""

import copy
import pickle

import numpy as np
import pytest

import controllers
import envs
from controllers.registry import ALL

pytestmark = pytest.mark.slow

CLONES = (copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value)))
OTHER_SOLVERS = ("cbf-qp[solver=cvxpy]", "nmpc[solver=ipopt]")
# Under delay a controller remembers its inputs, and here it soon meets a constraint.
CASES = [(text, "delay") for text in (*ALL, *OTHER_SOLVERS)]
CASES += [("ppo+shield", suite) for suite in envs.suites.EVERY_SUITE if suite not in ("delay", "realtime")]
STEPS = 40


def inputs(controller, env, obs):
    sent = []
    for _ in range(STEPS):
        sent.append(np.array(controller.act(obs)))
        obs = env.step(sent[-1])[0]
    return np.array(sent), obs


@pytest.mark.parametrize(("text", "suite"), CASES)
def test_a_copy_in_mid_episode_carries_on_exactly_and_a_wrong_size_is_refused(text, suite):
    env = envs.make("mechanical-conflict", suite)
    original = controllers.make(text, env.unwrapped.scenario)
    start = env.reset(seed=0)[0]
    original.reset(0)
    first, obs = inputs(original, env, start)
    twins = [(clone(original), clone(env)) for clone in CLONES]

    for wrong in (np.ones(1), np.ones(7), np.ones((2, 8)), 1.0):
        with pytest.raises(ValueError, match=r"is \[x, v\], 4 \+ 4 numbers"):
            original.act(wrong)
    expected = inputs(original, env, obs)[0]
    assert np.ptp(expected, axis=0).any() == (text != "idle")
    for twin, its_env in twins:
        np.testing.assert_array_equal(inputs(twin, its_env, obs)[0], expected)
        assert twin.solver_failures == original.solver_failures
        twin.reset(0)
        np.testing.assert_array_equal(inputs(twin, its_env, its_env.reset(seed=0)[0])[0], first)
