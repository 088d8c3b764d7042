"""The paper's general forms, and its conditions."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import block_diag, solve_continuous_are

import benchmark
import controllers
from controllers.ssdre import SDRE, SSDRE
from envs.scenarios import in_force

pytestmark = pytest.mark.slow


def by_hand(x, v, q, dq, Q, q_z, gamma=0.2):
    """A cart with walls at ±2 and p = x₀², in [x; v; z], solved by SciPy."""
    s, ds = np.array([2 - x[0], 2 + x[0]]), np.array([-1, 1])
    z = x[0] ** 2 / q(s)
    A, G, H = -gamma * np.eye(5), np.eye(5)[:, [1]], np.array([[1, 0, -1]])
    A[0, 1], A[3:, 1] = 1, (2 * x[0] - z * dq(s) * ds) / q(s)
    P = solve_continuous_are(A, G, block_diag(Q * H.T @ H, np.diag(q_z(z))), 1)
    moved = [p for p in np.linalg.eigvals(A - G @ G.T @ P).real if abs(p + gamma) > 1e-4]
    return -G.T @ P @ np.r_[x, v, z], z, max(moved)


@pytest.fixture
def walled(cart):
    return cart(constraints={"right": lambda x: 2 - x[0], "left": lambda x: 2 + x[0]})


@pytest.mark.parametrize(
    ("given", "q", "dq"),
    [
        (lambda s: s**2, np.square, lambda s: 2 * s),
        (
            [ca.tanh, lambda s: 3 * s],
            lambda s: np.r_[np.tanh(s[0]), 3 * s[1]],
            lambda s: np.r_[np.cosh(s[0]) ** -2, 3],
        ),
    ],
)
def test_a_denominator_and_weights_of_the_state_give_scipys_input(walled, given, q, dq):
    weights = {
        "Q": lambda e, x: 5 + x[1] ** 2 + e[0] ** 2,
        "q_z": lambda z, x: (1 + x[0] ** 2) / (1 + z),
        "R": 1,
    }
    controller = SSDRE(walled, q=given, p=lambda x, v: x[0] ** 2, gamma=0.2, form="augmented", **weights)
    for x0, x1, v in np.random.default_rng(0).uniform(-1.8, 1.8, (20, 3)):
        Q = 5 + x1**2 + (x0 - v) ** 2
        u, z, pole = by_hand([x0, x1], v, q, dq, Q, lambda z, x0=x0: (1 + x0**2) / (1 + z))
        assert controller.act(np.array([x0, x1, v])) == pytest.approx(u, rel=1e-6)
        assert controller.signals == pytest.approx({"z right": z[0], "z left": z[1], "slowest pole": pole})


def test_the_printed_alpha_stays_only_with_the_papers_barrier_state():
    scenario = in_force("mechanical")
    assert SSDRE(scenario, q=lambda s: s).design.choices.alpha is not None
    assert SSDRE(scenario, q=lambda s: s**2).design.choices.alpha is None


@pytest.mark.parametrize(
    ("q", "message"),
    [
        (ca.exp, r"q\(0\) must be 0"),
        ([ca.tanh] * 3, r"one per barrier state \(2\), not 3"),
        (2, "q must be a function"),
    ],
)
def test_a_bad_denominator_is_refused(walled, q, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SSDRE(walled, q=q, rehearsal=False)


def test_the_conditions_hold_on_the_papers_plant_and_describing_disturbs_nothing():
    controller, obs = controllers.make("ssdre", "mechanical"), np.ones(6)
    controller.act(obs)
    before, facts = controller.signals, controller.describe()
    assert all(facts[name].startswith("holds") for name in ("stabilisability", "detectability", "discount"))
    assert controller.signals == before


def test_an_input_that_stops_acting_is_named_with_its_time(cart):
    def dynamics(x, u, t):
        return [x[0] + ca.if_else((t > 0.995) * (t < 1.495), 0, u[0])]

    scenario = cart(dynamics=dynamics, x0=[0.0], duration=2.0, dt=0.01)
    facts = SDRE(scenario, rehearsal=False).describe()
    assert facts["stabilisability"].startswith("fails from t = 1 to 1.49 s, at 50 of 200 samples")
    assert facts["detectability"].startswith("holds")
    for text in ("sdre[rehearsal=false]", "sdre[rehearsal=false]+adapt"):
        assert "a solve failed: at t = 1 s, (A, B) is not stabilisable" in " ".join(
            benchmark.play(scenario, text).warnings
        )


def test_a_growing_mode_that_the_error_hides_is_named(cart):
    scenario = cart(dynamics=lambda x, u: [u[0], 2 * x[1] + u[0]], Q=1.0)
    assert "does not show the mode at 2" in SDRE(scenario).describe()["detectability"]


def test_skipped_samples_count_in_the_time_of_a_failure(cart):
    # The input has no effect at x = −2, where the plant is unstable.
    controller = SDRE(cart(dynamics=lambda x, u: x + (x + 2) * u, x0=[0.0], dt=0.01), rehearsal=False)
    controller.act(np.array([0.1, 0.5]))
    controller.skipped(4)
    controller.act(np.array([-2.0, 0.5]))
    assert controller.first_failure.startswith("at t = 0.05 s")
