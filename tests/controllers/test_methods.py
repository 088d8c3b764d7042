"""What every model-based method owes, on the paper's scenarios and on users' own."""

import casadi as ca
import numpy as np
import pytest

import controllers
from benchmark.episode import play
from controllers import Unsupported
from envs.scenarios import NAMES, in_force

pytestmark = pytest.mark.slow

METHODS = ("ssdre", "sdre", "nmpc", "cbf-qp")
STARTS = [*((name, 0) for name in NAMES), ("mechanical-ring", 1)]


def unrehearsed(text):
    return text.replace("]", ",rehearsal=false]") if "[" in text else f"{text}[rehearsal=false]"


def assert_clean(played):
    assert (played.metrics.violations, played.metrics.diverged, played.solver_failures) == (0, False, 0)


@pytest.mark.parametrize("text", ["nmpc", "cbf-qp"])
@pytest.mark.parametrize(("name", "start"), STARTS)
def test_the_baselines_are_safe_and_settle(run, name, start, text):
    played = run(name, text, start)
    assert_clean(played)
    if name in ("mechanical", "mechanical-ring", "cable-robot"):
        assert played.metrics.settle_time < 1


@pytest.mark.parametrize("text", [*METHODS, "nmpc[solver=ipopt]", "cbf-qp[solver=cvxpy]", "sdre+shield"])
def test_after_reset_a_controller_is_as_new(text):
    scenario = in_force(in_force("mechanical-ring").replace(duration=0.15), "delay+mismatch+noise")
    used = controllers.make(text, scenario)
    play(scenario, used, episode=0)
    again, new = (play(scenario, c, episode=1) for c in (used, controllers.make(text, scenario)))
    assert (again.inputs == new.inputs).all()


@pytest.mark.parametrize("text", [*METHODS, "sdre+shield"])
def test_an_awkward_model_needs_no_derivation_by_hand(run, awkward, text):
    played = run(awkward.replace(dt=0.025), text)
    errors = [abs(awkward.model.error(*awkward.split(state)).item()) for state in played.states[[0, -1]]]
    assert errors[1] < 0.1 * errors[0]
    if text != "sdre":
        assert_clean(played)


@pytest.mark.parametrize("name", ["pendulum", "quadrotor"])
def test_on_the_examples_only_sdre_is_unsafe(run, example, name):
    assert run(example(name), "sdre").metrics.violations > 0
    assert_clean(run(example(name), "ssdre"))


@pytest.mark.parametrize("text", ["nmpc", "cbf-qp"])
def test_the_pendulum_follows_the_reference_up_to_its_limit(run, example, text):
    played = run(example("pendulum"), text)
    assert_clean(played)
    tilt, reference = played.states[50:, 0], played.states[50:, 2]
    assert np.abs(tilt - reference.clip(-0.5, 0.5)).max() < 0.05


@pytest.mark.parametrize("text", ["nmpc", "cbf-qp"])
def test_the_quadrotor_follows_the_reference_away_from_the_obstacles(run, example, text):
    scenario = example("quadrotor")
    played = run(scenario, unrehearsed(text) if text == "nmpc" else text)
    assert_clean(played)
    errors = np.array([scenario.model.error(*scenario.split(state)) for state in played.states[100:]])
    clear = np.abs(played.states[100:, 6]) > 0.5
    assert np.linalg.norm(errors[clear], axis=1).max() < 0.03
    assert np.linalg.norm(errors, axis=1).max() < 0.25  # the reference goes 0.2 deep into each


@pytest.mark.parametrize("effect", [lambda u: u**3 + u, lambda u: ca.fmax(u, 0.5 * u)])
def test_nmpc_takes_a_model_that_is_not_affine(run, cart, effect):
    scenario = cart(dynamics=lambda x, u: [x[1], effect(u[0])], v0=[0.5], u_min=[-3], u_max=[3])
    assert run(scenario, unrehearsed("nmpc")).metrics.settle_time < 2


@pytest.mark.parametrize("text", ["ssdre", "nmpc", "nmpc[solver=ipopt]", "cbf-qp", "cbf-qp[solver=cvxpy]"])
def test_a_hopeless_start_is_counted_and_gives_finite_inputs(run, cart, text):
    played = run(cart(x0=[0.9, 5.0], duration=0.2), unrehearsed(text))
    assert played.metrics.violations > 0
    assert played.solver_failures > 0
    if text != "ssdre":
        assert played.inputs[0] == pytest.approx([-10], abs=0.01)


@pytest.mark.parametrize("text", METHODS)
def test_an_observation_outside_the_models_domain_is_counted(cart, text):
    controller = controllers.make(
        unrehearsed(text), cart(dynamics=lambda x, u: [x[1], u[0] * ca.sqrt(x[0] + 2)])
    )
    assert np.isfinite(controller.act(np.array([-3.0, 0.0, 0.5]))).all()
    assert controller.solver_failures == 1
    controller.act(np.array([0.0, 0.0, 0.5]))
    assert controller.solver_failures == 1


@pytest.mark.parametrize("text", ["nmpc", "cbf-qp"])
def test_a_known_delay_is_compensated(run, cart, text):
    prompt, late = (run(cart(), unrehearsed(text), suite=suite) for suite in ("paper", "delay"))
    np.testing.assert_allclose(late.states[2:], prompt.states[:-2], atol=1e-4)


def test_the_pid_example_settles_and_declines_what_it_cannot_pair(run, cart, repo):
    text = f"{repo}/examples/pid.py:PID"
    assert run(cart(v0=[0.5]), text).metrics.settle_time < 1.5
    assert run("mechanical", f"{text}[kp=100,kd=15]+shield").metrics.J_e < 1.5
    with pytest.raises(Unsupported, match="pairs each output"):
        controllers.make(text, cart(dynamics=lambda x, u: u, u_min=[-1, -1], u_max=[1, 1]))
