import copy
import functools
import pickle

import casadi as ca
import gymnasium
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import envs
from envs import Parameter, physics, suites


class Cart:
    """A mass under a held force, in closed form."""

    def __init__(self, mass=1.0):
        self.mass = mass

    def reset(self, x0, seed):
        self.x = x0

    def advance(self, u, dt):
        push = u[0] / self.mass
        self.x = self.x + dt * np.array([self.x[1] + push * dt / 2, push])
        return self.x


class Windy(Cart):
    def reset(self, x0, seed):
        self.x, self.wind = x0, np.random.default_rng(seed).normal()

    def advance(self, u, dt):
        return super().advance(u + self.wind, dt)


@pytest.fixture(scope="module")
def short(cart):
    return cart.replace(duration=1.0, dt=0.05, x_max=[0.2, None])


@pytest.fixture(scope="module")
def boxed(short):
    return short.replace(truth=Cart)


@pytest.fixture(scope="module")
def tally(cart):
    """Its state is the integral of the input that acts."""
    return cart.replace(dynamics=lambda x, u: u, x0=[0.0], dt=0.1, duration=2.0)


def swing(k):
    return [6 * np.cos(0.4 * k)]


def run(scenario, suite=None, policy=swing, episode=0):
    """The true states and the metrics."""
    env = envs.make(scenario, suite).unwrapped
    env.reset(seed=0, options={"episode": episode})
    states = [env.state]
    for k in range(env.scenario.steps):
        env.step(policy(k))
        states.append(env.state)
    return np.array(states), env.metrics()


def test_equations_with_hidden_states_and_time_against_scipy(short):
    def rates(x, u, t):
        return [x[1], x[2] + ca.sin(3 * t), (u[0] - x[2]) / 0.03]

    states, _ = run(short.replace(truth=physics.equations(rates, hidden=[-1.0])), policy=lambda k: [2.0])
    right = solve_ivp(lambda t, x: rates(x, [2.0], t), (0, 1), [0, 0, -1], rtol=1e-10, atol=1e-12).y[:, -1]
    assert states[-1] == pytest.approx([*right[:2], 1.0], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("suite", ["paper", "noise+delay+mismatch", "slow+jitter", "unmodelled", "sensors"])
def test_a_class_scores_as_its_equations_do(short, boxed, suite):
    (right, expected), (states, metrics) = (run(scenario, suite) for scenario in (short, boxed))
    np.testing.assert_allclose(states, right, atol=1e-4)
    assert metrics.violations == expected.violations > 0
    assert (metrics.J_e, metrics.min_margin) == pytest.approx((expected.J_e, expected.min_margin), rel=1e-3)


def test_a_black_box_is_checked_between_the_controllers_samples(short):
    thin = short.replace(x0=[0, 4], x_max=None, constraints={"post": lambda x: abs(x[0] - 0.1021) - 0.001})
    assert run(thin.replace(truth=Cart), policy=lambda k: [0.0])[1].violations == 1


def test_a_class_is_seeded_by_the_episode(short):
    windy = short.replace(truth=Windy)
    first, again, other = (run(windy, "starts", episode=k)[0] for k in (1, 1, 2))
    assert (first == again).all() and first[-1, 1] - first[0, 1] != pytest.approx(other[-1, 1] - other[0, 1])
    assert (first[0] == run(short, "starts", episode=1)[0][0]).all()


def test_copies_and_vectors_of_a_black_box(boxed):
    env = envs.make(boxed)
    env.reset(seed=0)
    env.step([1.0])
    twins = [env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    assert len({twin.step([2.0])[0].tobytes() for twin in twins}) == 1
    pair = [
        gymnasium.make_vec(envs.register(boxed), 2, mode, suite="starts")
        for mode in ("vector_entry_point", "sync")
    ]
    np.testing.assert_array_equal(*(batch.reset(seed=1)[0] for batch in pair))
    for action in np.random.default_rng(0).uniform(-4, 4, (45, 2, 1)):
        np.testing.assert_array_equal(*(batch.step(action)[0] for batch in pair))


def test_the_controllers_copy_has_no_truth(short, boxed):
    told = boxed.under("noise+unmodelled").as_told()
    assert (told.truth, told.keywords["truth"], told.suite) == (None, None, "noise")
    assert told.definition == short.definition != boxed.definition
    assert b"Cart" not in pickle.dumps(told)
    assert short.replace(truth=functools.partial(Cart, mass=2)).definition != boxed.definition


def test_a_truth_in_equations_gets_the_true_parameters(short):
    heavy = short.replace(
        parameters={"m": Parameter(2, 1, 3)}, dynamics=lambda x, u, p: [x[1], u[0] / p["m"]]
    )
    rig = heavy.replace(truth=lambda x, u, p: [x[1], u[0] / p["m"] - 1]).under("parameters")
    (mass,) = suites.numbered_draw(rig, 0, 0).hidden["parameters"]
    assert run(rig, policy=lambda k: [3.0])[0][-1, 1] == pytest.approx(3 / mass - 1)
    with pytest.raises(ValueError, match="parameters cannot apply to cart"):
        heavy.replace(truth=Cart).under("parameters")


@pytest.mark.parametrize(
    ("truth", "message"),
    [(Cart(), "not one of its objects"), ("cart.xml", "physics.mujoco"), (dict, "needs a method reset")],
)
def test_what_is_no_truth_is_refused(short, truth, message):
    with pytest.raises(TypeError, match=message):
        short.replace(truth=truth)


def test_gusts_are_refused_for_a_black_box(boxed):
    with pytest.raises(ValueError, match=r"gusts cannot apply.*Cart"):
        envs.make(boxed, "rough")


@pytest.mark.parametrize(
    ("state", "message"),
    [(lambda: 1 / 0, "ZeroDivision"), (lambda: [0, np.nan], "finite"), (list, r"\(2,\)")],
)
def test_a_failing_class_is_blamed(short, state, message):
    class Broken(Cart):
        def advance(self, u, dt):
            return state()

    with pytest.raises(physics.PlantError, match=f"Broken.*{message}"):
        run(short.replace(truth=Broken))


def test_equations_that_give_nan_are_blamed(short):
    with pytest.raises(physics.PlantError, match="not finite"):
        run(short.replace(truth=lambda x, u: [x[1], u[0] + ca.log(0.1 - x[0]) * 1e-9]))


@pytest.mark.parametrize(
    ("dead_time", "suite", "late", "told"), [(0.3, "paper", 0.3, 3), (0.13, "delay", 0.33, 4)]
)
def test_dead_time(tally, dead_time, suite, late, told):
    scenario = tally.replace(dead_time=dead_time, model_error=0.5).under(suite)
    assert (scenario.uncertainty.delay, *scenario.uncertainty.model_error) == (told, 0.5)
    t = np.linspace(0, 2, 21)
    sent = np.concatenate([[0], np.cumsum([0.1 * swing(k)[0] for k in range(20)])])
    np.testing.assert_allclose(run(scenario)[0][:, 0], np.interp(t - late, t, sent), atol=1e-9)


def test_dead_time_reaches_a_black_box(short):
    late = short.replace(dead_time=0.0237)
    np.testing.assert_allclose(run(late.replace(truth=Cart))[0], run(late)[0], atol=1e-9)


@pytest.mark.parametrize("dead_time", [0, 0.04])
def test_lag_and_backlash_against_small_steps(tally, dead_time):
    scenario = tally.replace(dead_time=dead_time).under("unmodelled[backlash=0.1]")
    (lag,), (play,) = (suites.numbered_draw(scenario, 0, 0).hidden[name] for name in ("lag", "backlash"))
    assert 0.1 <= lag <= 0.2 and 0.5 <= play <= 1
    lagged = engaged = total = 0.0
    for t in (np.arange(20_000) + 0.5) * 1e-4:
        lagged += 1e-4 * ((t > dead_time) * swing((t - dead_time) // 0.1)[0] - lagged) / lag
        engaged = min(max(engaged, lagged - play), lagged + play)
        total += 1e-4 * engaged
    assert run(scenario)[0][-1, 0] == pytest.approx(total, abs=2e-3)


def test_raw_readings(cart):
    seen = cart.replace(measure=lambda x: [2 * x[0]], noise_std=0.01)
    env = envs.make(seen, "sensors[filter=false]").unwrapped
    assert env.reset(seed=0)[0].shape == env.observation_space.shape == (2,)
    errors = np.array([env.step([0.1])[0] - [*seen.model.measure(env.state[:2]), 1] for _ in range(400)])
    assert errors.std(axis=0) == pytest.approx([0.02 * (13 / 12) ** 0.5, 0], rel=0.1)


def test_a_constraint_that_holds_the_input(tally):
    scenario = tally.replace(
        constraints={"power": lambda x, u: 4 - u[0] * (1 - x[0]), "far": lambda u: 9 - u[0]}
    )
    assert (scenario.model.input_constraint_names, scenario.constraint_names) == (("power",), ("far",))
    # Broken only in the first instant of the first period.
    metrics = run(scenario, policy=lambda k: [4.01 * (k == 0)])[1]
    assert (metrics.violations, metrics.min_margin) == (1, pytest.approx(-0.01))


def test_u_is_the_input_only_if_another_argument_takes_the_state(tally):
    scenario = tally.replace(constraints={"wall": lambda t, u: 1 + t - u[0]})
    assert scenario.model.margins([0.25], [1, 2]) == pytest.approx([2.75])


def test_an_output_of_time_and_parameters(tally):
    scenario = tally.replace(
        parameters={"c": Parameter(1, 0.5, 2)}, output=lambda x, t, p: [x[0] + p["c"] * t]
    )
    scenario = scenario.replace(reference=[0.0]).under("parameters")
    (slope,) = suites.numbered_draw(scenario, 0, 0).hidden["parameters"]
    assert run(scenario, policy=lambda k: [0.0])[1].J_e == pytest.approx(2 * slope)
