import copy
import os
import pickle
import signal
import subprocess
import sys
import time

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize

import controllers
from benchmark.episode import play
from benchmark.scenario_text import load_scenario
from controllers import Unsupported
from controllers.cbf_qp import CBFQP
from envs.scenarios import NAMES, in_force


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_osqp_and_cvxpy_solve_the_same_qp(run, name):
    scenario = in_force(name)
    direct, readable = CBFQP(scenario), CBFQP(scenario, solver="cvxpy")
    states = run(name, "cbf-qp").states
    for obs in (*states[:30:3], *states[::60]):
        np.testing.assert_allclose(direct.act(obs), readable.act(obs), atol=1e-5 * scenario.u_max[0])
    assert direct.solver_failures == readable.solver_failures == 0


def test_on_two_robots_it_is_the_papers_qp(run):
    played, changed = run("two-robots", "cbf-qp"), 0
    for obs, u in zip(played.states[:-1:25], played.inputs[::25], strict=True):
        (a, b), v = obs[:4].reshape(2, 2), obs[4:]
        nominal = v - obs[:4] + [v[1], -v[0], v[3] / 2, -v[2] / 2]
        slopes = 2 * np.array([[*(a - 2), 0, 0], [0, 0, *(b - 2)], [*(a - b), *(b - a)]])
        s = np.sum(np.square([a - 2, b - 2, a - b]), axis=1) - [2.25, 2.25, 0.01]
        condition = {"type": "ineq", "fun": lambda u, slopes=slopes, s=s: slopes @ u + 2 * s}
        best = minimize(
            lambda u, goal=nominal: np.sum((u - goal) ** 2), u * 0, constraints=condition, tol=1e-12
        )
        np.testing.assert_allclose(u, best.x, atol=1e-4)
        assert condition["fun"](u).min() > -1e-6
        changed += np.abs(u - nominal).max() > 0.01
    assert changed > 10


def test_the_second_order_condition_has_its_closed_form(cart):
    controller = CBFQP(cart(), alpha=3, backoff=0, nominal=lambda x, v: [10])
    # s̈ + 6ṡ + 9s ≥ 0 with s = 1 − x
    assert controller.act(np.array([0.5, 1.0, 2.0])) == pytest.approx([9 * 0.5 - 6 * 1.0], abs=1e-6)


def test_a_constraint_that_no_input_reaches_is_declined(cart):
    scenario = cart(dynamics=lambda x, u: [u[0], -x[1]], constraints={"clock": lambda x: 1 - x[1]})
    with pytest.raises(Unsupported, match="no input acts on constraint 'clock'"):
        CBFQP(scenario)


@pytest.mark.parametrize(
    "parameter",
    [
        *("alpha=0", "alpha=(1,2,3)", "bandwidth=fast", "backoff=-1", "solver=ecos", "tracker=pid"),
        *("barrier=soft", "braking=2", "braking=0.5,barrier=continuous", "alpha_scale=1,alpha=1"),
    ],
)
def test_a_bad_parameter_is_named(parameter):
    with pytest.raises(ValueError, match=parameter.partition("=")[0]):
        controllers.make(f"cbf-qp[{parameter}]", "mechanical")


def unrehearsed(scenario, **parameters):
    tracker = {} if "nominal" in parameters else {"tracker": "pursuit"}
    settings = {"bandwidth": 4.0, "alpha_scale": 2.0, "braking": 0.5, "backoff": 0.002, **tracker}
    controller = CBFQP(scenario, **settings | parameters)
    assert "rehearsal" not in controller.describe()
    return controller


def assert_clean(played):
    assert (played.metrics.violations, played.metrics.diverged, played.solver_failures) == (0, False, 0)


@pytest.mark.slow
def test_it_brakes_from_any_distance_at_the_share_that_it_was_given(cart):
    """Full force and then a share b of full brake meet at the speed √(2·a·d·b/(1 + b))."""
    for distance, share in [(2, 0.5), (40, 0.5), (40, 0.9)]:
        wall = {"wall": lambda x, at=distance: at - x[0]}
        scenario = cart(constraints=wall, v0=[2.0 * distance], u_min=[-2], u_max=[2], duration=14.0)
        played = play(
            scenario, unrehearsed(scenario, alpha_scale=50, braking=share, nominal=lambda x, v: [2])
        )
        assert_clean(played)
        top = np.sqrt(2 * 2 * distance * share / (1 + share))
        assert played.states[:, 1].max() == pytest.approx(top, rel=0.05)
        assert played.states[-1, 0] == pytest.approx(distance, rel=0.01)


@pytest.mark.parametrize("limit", [lambda x: 0.04**2 - x[1] ** 2, lambda x: 0.04 - ca.norm_2(x[1])])
def test_a_limit_with_no_slope_at_the_start_is_reached_and_kept(cart, limit):
    """One period of full force would pass the limit five times over."""
    scenario = cart(constraints={"speed": limit}, dt=0.02, duration=1.0)
    played = play(scenario, unrehearsed(scenario))
    assert_clean(played)
    assert played.states[-1, 1] == pytest.approx(0.04, rel=0.02)


def test_a_wheeled_robot_turns_to_a_target_beside_it_and_passes_an_obstacle(cart):
    scenario = cart(
        dynamics=lambda x, u: [u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1]], output=lambda x: x[:2],
        reference_dynamics=lambda v: [0, 0], v0=[0.0, 4.0], x0=[0, 0, 0], u_min=[-0.5, -2], u_max=[1, 2],
        constraints={"post": lambda x: (x[0] - 0.2) ** 2 + (x[1] - 2) ** 2 - 0.36}, duration=12.0, dt=0.05,
    )  # fmt: skip
    played = play(scenario, unrehearsed(scenario, bandwidth=3.0, alpha_scale=6.0))
    assert_clean(played)
    assert played.states[-1, :2] == pytest.approx([0, 4], abs=0.05)
    with pytest.raises(Unsupported, match="tracker=pursuit"):
        unrehearsed(scenario, tracker="linearising")


@pytest.mark.slow
def test_a_balancing_plant_stops_at_a_wall_upright(cart):
    scenario = cart(
        dynamics=lambda x, u: [x[1], u[0], x[3], 10 * ca.sin(x[2]) - u[0] * ca.cos(x[2])],
        x0=[0, 0, 0, 0],
        duration=8.0,
    )
    controller = unrehearsed(scenario, tracker="sdre", bandwidth=1.5)
    played = play(scenario, controller)
    assert_clean(played)
    assert played.states[-1, :4] == pytest.approx([1, 0, 0, 0], abs=0.02)
    assert "wrong way" in controller.describe()["constraint 1, wall"]


@pytest.mark.parametrize("solver", ["daqp", "osqp"])
def test_it_keeps_its_rate_limit_and_stays_ahead_of_a_moving_wall(cart, solver):
    scenario = cart(constraints={"wall": lambda x, t: 1.5 - 0.1 * t - x[0]}, du_max=[5], duration=10.0)
    controller = unrehearsed(scenario, solver=solver)
    played = play(scenario, controller)
    assert_clean(played)
    assert played.states[-1, :2] == pytest.approx([0.5, -0.1], abs=0.02)
    controller.reset()
    far_off = np.array([-1000.0, 0, 2, 0])
    assert [controller.act(far_off).item() for _ in range(3)] == pytest.approx([0.05, 0.1, 0.15], abs=1e-6)


@pytest.mark.parametrize("tracker", ["linearising", "pursuit", "sdre"])
def test_a_turn_takes_the_short_way(cart, tracker):
    scenario = cart(x0=[3.1, 0], v0=[-3.1], angles=[0], constraints={}, duration=3.0)
    played = play(scenario, unrehearsed(scenario, tracker=tracker))
    assert played.states[-1, 0] == pytest.approx(2 * np.pi - 3.1, abs=0.005)
    assert played.states[:, 0].min() >= 3.1


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [("exothermic", 1), ("pmsm", 2)])
def test_the_score_is_free_of_units_and_origins(run, repo, in_other_units, name, seed):
    scenario = in_force(load_scenario(f"{repo}/examples/plants/{name}.py:{name}"))
    converted, tick = in_other_units(scenario, seed)
    original, other = run(scenario, "cbf-qp"), run(converted, "cbf-qp")
    assert original.metrics.violations == other.metrics.violations == 0
    assert other.metrics.J_e / tick == pytest.approx(original.metrics.J_e, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["osqp", "cvxpy"])
def test_a_copy_has_the_solvers_warm_start_and_leaves_the_original_alone(run, solver):
    states, scenario = run("two-robots", "cbf-qp").states[::20], in_force("two-robots")
    original, untouched = CBFQP(scenario, solver=solver), CBFQP(scenario, solver=solver)
    for obs in states[:15]:
        original.act(obs), untouched.act(obs)
    twins = [original, copy.deepcopy(original), pickle.loads(pickle.dumps(original))]
    for obs in states[15:30]:
        expected = untouched.act(obs).tolist()
        assert [twin.act(obs).tolist() for twin in twins] == [expected] * 3


INTERRUPTED = """
import os, signal, sys, time, numpy as np, controllers
signal.signal(signal.SIGINT, signal.default_int_handler)
controller = controllers.make("cbf-qp", "two-robots")
obs = np.concatenate([controller.scenario.x0, controller.scenario.v0])
controller.act(obs)
for _ in range(100):
    try:
        os.write(1, b"ready\\n")
        end = time.monotonic() + 20
        while time.monotonic() < end:
            controller.act(obs)
        sys.exit("swallowed")
    except KeyboardInterrupt:
        pass
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_osqp_passes_every_ctrl_c_on(repo):
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], cwd=repo, stdout=subprocess.PIPE) as child:
        for line in child.stdout:
            if b"ready" in line:  # OSQP prints a line of its own when it is interrupted
                time.sleep(0.002)
                child.send_signal(signal.SIGINT)
    assert child.returncode == 0


@pytest.mark.slow
def test_the_chosen_settings_rebuild_the_controller_and_lie_in_the_search_space(cart):
    scenario = cart(dt=0.05)
    chosen = CBFQP(scenario)
    assert "safe in 3 of 3" in chosen.describe()["rehearsal"]
    assert (play(scenario, CBFQP(scenario, **chosen.settings)).inputs == play(scenario, chosen).inputs).all()
    for name, span in CBFQP.search_space(scenario).items():
        value = chosen.settings[name]
        assert value in span if isinstance(span, list) else span.low <= value <= span.high
