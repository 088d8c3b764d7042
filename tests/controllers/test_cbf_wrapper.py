"""The filter behind other controllers and users' functions, and where a plain CBF-QP would stand still."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest

import benchmark
import controllers
from benchmark.episode import play
from controllers import Controller, Wrapper
from controllers.cbf_qp import CBFQP, Filtered

pytestmark = pytest.mark.slow


class PD(Controller):
    def act(self, obs):
        return np.array([9 * (obs[2] - obs[0]) - 6 * obs[1]])


class Integrating:
    """A PID law with no reset."""

    total, calls = 0.0, 0

    def __call__(self, x, v):
        self.total += 0.02 * (v[0] - x[0])
        self.calls += 1
        return [12 * (v[0] - x[0]) - 6 * x[1] + 8 * self.total]

    def act(self, obs):
        return self(obs[:2], obs[2:])


def integrating_closure():
    law = Integrating()
    return lambda x, v: law(x, v)


def test_a_safe_input_passes_and_an_unsafe_one_meets_the_closed_form(cart):
    filtered = Filtered(PD(cart()), cart(), alpha=3, backoff=0)
    assert filtered.act(np.array([0.0, 0.0, 0.5])) == pytest.approx([4.5])
    # s̈ + 6ṡ + 9s ≥ 0 with s = 1 − x
    assert filtered.act(np.array([0.5, 1.0, 2.0])) == pytest.approx([9 * 0.5 - 6 * 1.0], abs=1e-6)


def test_cbf_qp_is_its_tracker_behind_the_wrapper(run, cart):
    scenario, shared = cart(dt=0.05), "alpha_scale=2,braking=0.5,backoff=0.01"
    usual = CBFQP(scenario, rehearsal=False).settings["bandwidth"]
    whole = run(scenario, f"cbf-qp[tracker=sdre,bandwidth={usual},{shared}]")
    stacked = run(scenario, f"sdre[rehearsal=false]+cbf[{shared}]")
    assert whole.metrics.violations == 0 < run(scenario, "sdre[rehearsal=false]").metrics.violations
    np.testing.assert_array_equal(stacked.inputs, whole.inputs)


def test_the_rehearsal_is_with_the_wrapped_controller_and_leaves_no_trace_in_it(cart):
    scenario, law = cart(dt=0.02), Integrating()
    pushing, resting = Filtered(law, scenario), controllers.make("idle+cbf", scenario)
    assert law.calls == 0
    assert pushing.describe()["cbf: rehearsal"] != resting.describe()["cbf: rehearsal"]
    assert play(scenario, pushing).metrics.violations == 0
    assert law.calls == scenario.steps


@pytest.mark.parametrize("make", [Integrating, integrating_closure])
def test_a_nominal_with_an_integrator_carries_a_load_and_starts_each_episode_afresh(cart, make):
    scenario = cart(dynamics=lambda x, u: [x[1], u[0] - 3], v0=[0.5], dt=0.02, duration=8.0)
    controller = CBFQP(scenario, nominal=make())
    first, second = play(scenario, controller), play(scenario, controller)
    assert first.states[-1, 0] == pytest.approx(0.5, abs=1e-3)
    np.testing.assert_array_equal(first.inputs, second.inputs)


@pytest.mark.parametrize(
    "nominal",
    [
        lambda x, v: [v[0] - x[0] if x[0] < 5 else 0.0],
        lambda x, v: ca.vertcat(v - x[0]),
        lambda x, v: [ca.fmin(v[0] - x[0], 9)],
        lambda x, v: -ca.gradient((v - x[0]) ** 2 / 2, x)[0],
    ],
)
def test_a_nominal_may_be_written_for_numbers_or_for_symbols(cart, nominal):
    controller = CBFQP(cart(), nominal=nominal, rehearsal=False)
    assert controller.act(np.array([0.25, 0.0, 0.5])) == pytest.approx([0.25])


def test_a_nominal_of_the_wrong_size_is_named(cart):
    with pytest.raises(ValueError, match="nominal must return 1 values"):
        CBFQP(cart(), nominal=lambda x, v: x)


def test_its_rate_limit_counts_from_the_input_that_was_really_sent(cart):
    class Vetoing(Wrapper):
        def act(self, obs):
            self.proposed = self.controller.act(obs)
            return np.zeros(1)

    scenario = cart(du_max=[5], constraints={})
    outer = Vetoing(Filtered(PD(scenario), scenario), scenario)
    for _ in range(3):
        outer.act(np.array([0.0, 0.0, 2.0]))
    assert outer.proposed == pytest.approx([0.05])


def test_a_copy_carries_on_with_the_nominals_state_and_the_inputs_under_way(cart):
    scenario = cart(dt=0.02, dead_time=0.06)
    original = CBFQP(scenario, nominal=integrating_closure(), rehearsal=False)
    states = play(scenario, original).states
    twins = [copy.deepcopy(original), pickle.loads(pickle.dumps(original))]
    for obs in states[:20]:
        expected = original.act(obs).tolist()
        assert [twin.act(obs).tolist() for twin in twins] == [expected] * 2


def test_tuning_searches_the_filter(cart, tmp_path):
    pytest.importorskip("optuna")
    scenario, text = cart(dt=0.05), "sdre[q_scale=9,rehearsal=false]+cbf[alpha_scale=0.2,rehearsal=false]"
    rows = [
        benchmark.tune(scenario, text, trials=5, episodes=1, out=tmp_path, progress=False).iloc[0]
        for _ in range(2)  # the second reads the journal
    ]
    assert rows[0].text == rows[1].text and rows[0].J_e < rows[0].untuned_J_e
    settings = controllers.make(rows[0].text, scenario).settings
    assert settings["alpha_scale"] == 0.2
    assert settings["braking"] == rows[0].parameters["wrapper1__braking"]


@pytest.mark.parametrize("tracker", ["linearising", "pursuit"])
def test_a_root_with_no_slope_does_not_stop_it(run, cart, tracker):
    zone = {"zone": lambda x: 1 + ca.sqrt(ca.fmax(x[0] - 5, 0)) - x[1]}
    played = run(cart(constraints=zone, dt=0.02), f"cbf-qp[tracker={tracker},rehearsal=false]")
    assert (played.metrics.violations, played.solver_failures) == (0, 0)
    assert played.states[-1, 0] == pytest.approx(2, abs=0.02)


def test_pursuit_settles_on_the_peak_of_a_yield_that_falls_again(run, cart):
    """The yield 4u(1 − u) cannot reach 3. Full Gauss–Newton steps leap from side to side of its peak."""
    scenario = cart(
        dynamics=lambda x, u: [20 * (u[0] - x[0]), 4 * x[0] * (1 - x[0]) - x[1]], output=lambda x: [x[1]],
        constraints={}, v0=[3.0], u_min=[0], u_max=[1], dt=0.05, duration=8.0,
    )  # fmt: skip
    played = run(scenario, "cbf-qp[tracker=pursuit,bandwidth=1]")
    assert played.states[-1, 1] == pytest.approx(1, abs=0.02)
    assert played.solver_failures > 0


def test_a_puck_passes_a_post_that_is_dead_ahead(run, cart):
    scenario = cart(
        dynamics=lambda x, u: [x[2], x[3], u[0], u[1]], output=lambda x: x[:2], x0=[0] * 4,
        reference_dynamics=lambda v: [0, 0], v0=[4.0, 0.0], u_min=[-3] * 2, u_max=[3] * 2, dt=0.04,
        constraints={"post": lambda x: (x[0] - 2) ** 2 + x[1] ** 2 - 0.64}, duration=7.0,
    )  # fmt: skip
    passing, stalled = (run(scenario, f"cbf-qp[rehearsal=false{more}]") for more in ("", ",swerve=0"))
    assert passing.metrics.violations == 0 and stalled.states[-1, 0] < 1.2
    assert passing.states[-1, :2] == pytest.approx([4, 0], abs=0.1)


@pytest.mark.parametrize("text", ["cbf-qp[tracker=sdre,", "sdre[rehearsal=false]+cbf["])
def test_a_rover_that_must_turn_steers_round_a_rock(run, cart, text):
    scenario = cart(
        dynamics=lambda x, u: [x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[4], u[0] - x[3], u[1] - 2 * x[4]],
        output=lambda x: x[:2], reference_dynamics=lambda v: [0.7, 0], v0=[0, 0], x0=[0, 0, 0, 0.7, 0],
        constraints={"rock": lambda x: ca.hypot(x[0] - 6, x[1] - 0.1) - 1},
        u_min=[-1.5, -3], u_max=[1.5, 3], dt=0.1, duration=25.0,
    )  # fmt: skip
    passing, stalled = (run(scenario, f"{text}rehearsal=false{more}]") for more in ("", ",swerve=0"))
    assert passing.metrics.violations == 0 and stalled.states[-1, 0] < 5.1
    assert passing.states[-1, :2] == pytest.approx([17.5, 0], abs=0.1)
