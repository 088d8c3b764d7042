"""The shield on plants that cannot, or need not, come to rest."""

import casadi as ca
import numpy as np
import pytest

from controllers.shield import Shielded
from envs import Parameter, Scenario, lookup
from envs.scenarios import in_force
from envs.suites import HARD_SUITES
from tests.controllers.test_shield import rolled


class Policy:
    def __init__(self, function):
        self.act = lambda obs: np.atleast_1d(np.array(function(obs), dtype=float))


def shielded_run(scenario, function, **parameters):
    shielded = Shielded(Policy(function), scenario, **parameters)
    played = rolled(scenario, shielded)
    assert not played.metrics.violations
    assert not played.metrics.diverged
    return played, shielded


def task(dynamics, x0, reference, limit, **keywords):
    defaults = {"name": "task", "output": lambda x: x[: len(reference)], "duration": 6.0, "dt": 0.05}
    limits = {"u_min": np.negative(limit), "u_max": limit}
    return Scenario(dynamics=dynamics, x0=x0, reference=reference, **defaults | limits | keywords)


def following():
    """The state is the speed and the gap to a leader at 14 m/s."""
    headway = {"headway": lambda x: x[1] - 1.8 * x[0]}
    return task(lambda x, u: [u[0], 14 - x[0]], [20, 60], [24], [3], constraints=headway, duration=20, dt=0.1)


def swerving():
    """At 4 m/s it needs 4 m to stop, and the post is 2.5 m away."""
    post = {"post": lambda x: (x[0] - 3) ** 2 + x[1] ** 2 - 0.5**2}
    return task(
        lambda x, u: [x[2], x[3], u[0], u[1]], [0, 0, 4, 0], [8, 0], [2, 2], constraints=post, duration=2
    )


@pytest.mark.slow
def test_it_follows_a_leader():
    played, shielded = shielded_run(following(), lambda obs: 3)
    assert shielded.shield_failures == 0
    np.testing.assert_allclose(played.states[-1, :2], [14, 1.8 * 14], rtol=0.01)


@pytest.mark.slow
def test_it_lets_a_motor_keep_turning():
    motor = task(
        lambda x, u: [20 * (u[0] - x[0] - 0.01 * x[1]), 5 * x[0]], [0, 0], [3], [10], x_max=[2, np.inf]
    )
    played, shielded = shielded_run(motor, lambda obs: 10)
    assert shielded.shield_failures == 0
    assert played.states[-1, 1] == pytest.approx(5 * 2 * 6, rel=0.02)


@pytest.mark.slow
def test_it_swerves_where_it_cannot_stop_even_head_on():
    played, shielded = shielded_run(swerving(), lambda obs: [0, 0])
    assert shielded.shield_failures == 0
    assert played.states[-1, 0] > 3.5
    assert rolled(swerving(), Shielded(Policy(lambda obs: [0, 0]), swerving(), plan=False)).solver_failures


@pytest.mark.slow
@pytest.mark.parametrize("suite", ["paper", "delay"])
def test_it_gets_out_of_the_way_within_the_rate_limit(cart, suite):
    sweeper = {"sweeper": lambda x, t: x[0] + 1 - lookup([0, 1, 2, 4], [0, 0, 2, 2])(t)}
    scenario = in_force(cart(constraints=sweeper, du_max=[10], duration=4, dt=0.05), suite)
    played, shielded = shielded_run(scenario, lambda obs: -4 * obs[0] - 4 * obs[1])
    assert shielded.shield_failures == 0
    assert played.metrics.min_margin < 0.02  # it gives way no further than it must


@pytest.mark.slow
def test_fuel_is_made_to_last_to_the_episodes_end():
    hover = task(
        lambda x, u: [x[1], u[0] - 5, -u[0]], [1, 0, 33], [9], [12], u_min=[1], x_min=[0, None, 0], dt=0.1
    )
    played, shielded = shielded_run(hover, lambda obs: 12 if obs[0] < 30 else 1)
    assert shielded.shield_failures == 0
    assert played.states[-1, 2] < 0.5  # hovering would leave 3


@pytest.mark.slow
def test_a_vehicle_that_may_not_stop_is_kept_circling():
    """Its turn rate is singular at rest."""
    glider = task(
        lambda x, u: [x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), u[1] / x[3], u[0]],
        [0, 0, 0, 2],
        [5, 0],
        [1, 4],
        constraints={"fence": lambda x: 16 - ca.sumsqr(x[:2])},
        x_min=[None, None, None, 1],
    )
    played, shielded = shielded_run(glider, lambda obs: [0.2, 0])
    assert "steady motion" in shielded.describe()["shield: backups"]
    assert np.hypot(*played.states[:, :2].T).max() > 3.8 and abs(played.states[-1, 2]) > 1.5


def test_a_rate_limit_alone_is_no_intervention(cart):
    scenario = cart(du_max=[5], duration=0.2)
    played, shielded = shielded_run(scenario, lambda obs: 10)
    assert shielded.interventions == 0
    np.testing.assert_allclose(played.inputs[:, 0], 0.05 * np.arange(1, 21))


@pytest.mark.slow
def test_a_fast_obstacle_between_two_samples_is_seen(cart):
    bullet = {"bullet": lambda x, t: x[0] ** 2 + (100 * (t - 1.013)) ** 2 - 0.1**2}
    scenario = cart(constraints=bullet, duration=1.5, dt=0.05)
    assert rolled(scenario, Policy(lambda obs: 0)).metrics.violations == 1
    shielded_run(scenario, lambda obs: 0)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [1e-4, 1e-7])
def test_a_fast_actuator_changes_little(cart, lag):
    lagged = cart(dynamics=lambda x, u: [x[1], x[2], (u[0] - x[2]) / lag], x0=[0, 0, 0], duration=0.8)
    shielded, state = Shielded(Policy(lambda obs: 10), lagged), np.zeros(3)
    for _ in range(lagged.steps):  # in closed form, but for terms in the lag
        u = shielded.act(np.append(state, 2))[0]
        state = np.array([state[0] + 0.01 * state[1] + 0.01**2 * u / 2, state[1] + 0.01 * u, u])
        assert state[0] < 1
    assert state[0] > 0.97


def test_with_no_constraint_every_input_passes(cart):
    played, shielded = shielded_run(cart(constraints={}, duration=0.5), lambda obs: 30)
    assert (played.inputs == 10).all()
    assert shielded.interventions == shielded.shield_failures == 0


def test_an_angle_that_wraps_is_no_jump(cart):
    rotor = cart(angles=[0], x0=[3.1, 0], v0=[-3.1], constraints={"rate": lambda x: 1 - x[1]}, duration=1.0)
    played, _ = shielded_run(rotor, lambda obs: 10)
    assert played.states[-1, 0] == pytest.approx(3.1 + 0.95, abs=0.01)


@pytest.mark.slow
def test_a_backup_that_is_unsafe_is_replaced_with_a_warning(cart):
    scenario = cart(duration=1.0)
    with pytest.warns(RuntimeWarning, match="given backup is not safe"):
        played, shielded = shielded_run(scenario, lambda obs: 5, backup=lambda x: [10])
    assert played.states[-1, 0] > 0.97
    assert "not safe" in shielded.describe()["shield: rejected"]


def test_a_backup_may_keep_moving_and_read_the_time(cart):
    train = cart(constraints={"ahead": lambda x, t: 1 + t - x[0]}, duration=3.0, dt=0.05)
    played, shielded = shielded_run(train, lambda obs: 10, backup=lambda x, t: [10 * (1 - x[1]) + 0 * t])
    assert shielded.shield_failures == 0
    assert played.states[-1, 0] == pytest.approx(4, abs=0.05)


@pytest.mark.slow
def test_harm_that_no_input_averts_is_counted_and_the_input_is_left_alone(cart):
    closing = cart(constraints={"door": lambda x, t: ca.if_else(t < 4, 1 - x[0], -1)}, duration=1.0, dt=0.05)
    _, shielded = shielded_run(closing, lambda obs: -0.5)
    assert (shielded.shield_failures, shielded.interventions) == (closing.steps, 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("make", [following, swerving])
def test_units_and_origins_do_not_matter(in_other_units, make, seed):
    def score(scenario):
        played, shielded = shielded_run(scenario, lambda obs: (scenario.u_min + 3 * scenario.u_max) / 4)
        assert shielded.interventions
        return played.metrics.J_e

    scenario = make()
    if make is swerving:
        scenario = scenario.replace(x0=[0, -0.4, 4, 0])  # head on, either way round is as good
    other, factor = in_other_units(scenario, seed)
    assert score(other) / factor == pytest.approx(score(scenario), rel=0.05)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"backoff": -1}, "backoff"),
        ({"plan": "yes"}, "plan must be true or false"),
        ({"design": "paper"}, "needs the equations of one of the paper's plants"),
        ({"design": "mine"}, "design"),
        ({"lookahead": 1e9}, "2 to 20,000 periods"),
        ({"backup": lambda x: [0, 0]}, "must return 1 value"),
    ],
)
def test_a_bad_parameter_is_named(cart, parameters, message):
    with pytest.raises(ValueError, match=message):
        Shielded(Policy(lambda obs: 0), cart(), **parameters)


@pytest.fixture(scope="module")
def loose(cart):
    def dynamics(x, u, p):
        return [x[1], u[0] / p["mass"]]

    parameters = {"mass": Parameter(1.0, low=0.8, high=1.3)}
    return cart(dynamics=dynamics, parameters=parameters, duration=1.6, dt=0.02)


@pytest.fixture(scope="module")
def naive(loose):
    return Shielded(Policy(lambda obs: 10), loose)


COMBINED = [
    "noise+delay[periods=8]",
    "sensors+delay",
    "noise+parameters",
    "mismatch+parameters",
    "noise+gusts",
]


@pytest.mark.slow
@pytest.mark.parametrize("suite", [*HARD_SUITES, *COMBINED])
def test_each_declared_bound_is_honoured_and_is_missed_if_untold(loose, naive, suite):
    scenario = in_force(loose, suite)
    for backup in (None, lambda x: [-10 * x[1]]) if suite in HARD_SUITES else (None,):
        informed = Shielded(Policy(lambda obs: 10), scenario, backup=backup)
        for episode in range(3):
            played = rolled(scenario, informed, episode)
            assert not played.metrics.violations
            assert played.states[:, 0].max() > 0.8
    assert not informed.left_the_model
    rolled(scenario, naive)
    assert naive.left_the_model


@pytest.mark.slow
def test_the_papers_design_goes_with_the_equations():
    def derived(scenario, **parameters):
        return Shielded(None, scenario, **parameters).describe()

    scenario = in_force("two-robots")
    paper = derived(scenario.replace(name="mine"))
    assert paper == derived(scenario, design="paper") and "must reach rest" in paper["shield: look-ahead"]
    assert derived(scenario, plan=True)["shield: backups"] == paper["shield: backups"]
    assert "shield: plan" in derived(scenario, design="derived").keys() - paper.keys()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["glucose", "pmsm"])
def test_it_costs_a_safe_plan_nothing_where_safety_depends_on_time_or_the_plant_runs_far(run, repo, name):
    bare, shielded = (
        run(f"{repo}/examples/plants/{name}.py:{name}", text) for text in ("nmpc", "nmpc+shield")
    )
    assert shielded.metrics.violations == shielded.solver_failures == 0
    assert shielded.metrics.J_e == pytest.approx(bare.metrics.J_e, rel=0.02)
