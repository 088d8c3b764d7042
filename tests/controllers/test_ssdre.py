import casadi as ca
import numpy as np
import pytest
from scipy.linalg import block_diag, solve_continuous_are

import controllers
from benchmark.episode import play
from controllers import Unsupported
from controllers.riccati import RiccatiError
from controllers.ssdre import SDRE, SSDRE
from envs import suites
from envs.scenarios import NAMES, in_force


def cable_gains(x, v):
    """The paper's 7×7 equation, with gravity under the v columns, solved by SciPy."""
    e, s = x[::2] - v, (x[0] + 0.2) ** 2 + x[2] ** 2 - 0.01
    z = e @ e / s
    A, G = np.zeros((7, 7)), np.zeros((7, 2))
    A[0, 1] = A[2, 3] = 1
    A[3, 4:6] = -9.81 * v / (v @ v)
    A[6, [1, 3]] = 2 * (e - z * (x[::2] - [-0.2, 0])) / s
    for column, side in enumerate((0.9, -0.9)):
        cable = [side, 0.4] - x[::2]
        G[[1, 3], column] = cable / np.linalg.norm(cable) / 0.2
    H = np.hstack([np.eye(4)[::2], -np.eye(2)])
    Q = block_diag(H.T @ H / (e @ e + 1e-3), 0.01 / (1 + z))
    return G.T @ solve_continuous_are(A - 0.01 * np.eye(7), G, Q, 100 * np.eye(2)) / 100, z


@pytest.mark.slow
def test_inputs_and_gains_match_scipy_when_the_state_jumps_about():
    scenario, rng = in_force("cable-robot"), np.random.default_rng(0)
    controller = SSDRE(scenario)
    for _ in range(40):
        x, v = suites.random_start(scenario, rng), rng.uniform(-0.3, 0.3, 2)
        K, z = cable_gains(x, v)
        obs = np.concatenate([x, v])
        np.testing.assert_allclose(controller.act(obs), -K @ np.append(obs, z), rtol=1e-5)
        K1, K2, K3 = controller.gains(obs)
        np.testing.assert_allclose(np.hstack([K1, K2, K3]), K, atol=1e-5 * np.abs(K).max())
    assert controller.solver_failures == 0
    assert controller._stepper.trackers[0].cold_solves > 0


@pytest.mark.slow
def test_the_simulated_cost_is_what_the_riccati_solution_predicts(cart):
    scenario = cart(x0=[-1.0, 0.5], v0=[0.0], Q=4.0, R=0.25, dt=0.001, duration=8.0)
    P = solve_continuous_are([[0, 1], [0, 0]], [[0], [1]], np.diag([4, 0]), 0.25)
    cost = play(scenario, SDRE(scenario, gamma=1e-6)).metrics.J
    assert cost == pytest.approx(scenario.x0 @ P @ scenario.x0, rel=1e-4)


def assert_identities(controller, *, barriers=True):
    design, scenario, rng = controller.design, controller.scenario, np.random.default_rng(0)
    plant, model, frozen = design.plant, scenario.model, design.frozen
    whole = design.problem(with_barriers=True)
    rates = (whole.A + controller.gamma * ca.SX.eye(whole.A.shape[0])) @ whole.xi + whole.C @ whole.w
    pieces = ca.Function(
        "pieces",
        [plant.x, plant.v, plant.u, controller.law.memory],
        [
            rates + whole.B @ (plant.u - frozen.trim),
            frozen.H @ frozen.xi + frozen.E @ whole.w,
            design.barriers.z,
        ],
    )
    for _ in range(20):
        x, u = suites.random_start(scenario, rng), rng.uniform(scenario.u_min, scenario.u_max)
        v = scenario.v0 + 0.1 * scenario.scales.reference * rng.normal(size=scenario.nv)
        rates, e, _ = (value.full().ravel() for value in pieces(x, v, u, 0))
        rate, v_rate = model.dynamics(x, u, v), model.reference(v)
        np.testing.assert_allclose(rates[: scenario.nx], rate, rtol=1e-9)
        np.testing.assert_allclose(e, model.error(x, v), rtol=1e-9)
        before, after = (pieces(x + h * rate, v + h * v_rate, u, 0)[-1].full().ravel() for h in (-1e-6, 1e-6))
        if barriers:
            np.testing.assert_allclose(rates[scenario.nx :], (after - before) / 2e-6, rtol=1e-4)


@pytest.mark.parametrize("barriers", ["one", "each"])
@pytest.mark.parametrize("name", NAMES)
def test_the_published_factorisations_are_exact(name, barriers):
    printed_ring = (name, barriers) == ("mechanical-ring", "one")  # see the errata
    assert_identities(SSDRE(in_force(name), barriers=barriers), barriers=not printed_ring)


def test_derived_factorisations_are_exact(awkward):
    assert_identities(SSDRE(awkward, rehearsal=False))


@pytest.mark.parametrize("anchor", ["state", "target"])
@pytest.mark.parametrize("name", ["pendulum", "quadrotor"])
def test_either_anchor_gives_an_exact_factorisation(example, name, anchor):
    assert_identities(SSDRE(example(name), barriers="one", anchor=anchor, rehearsal=False))


def test_gamma_is_derived_above_the_growth_of_the_reference(cart):
    scenario = cart(reference_dynamics=lambda v: 0.3 * v, v0=[0.1])
    assert 0.3 < SSDRE(scenario, rehearsal=False).gamma < 0.6
    with pytest.raises(ValueError, match=r"gamma = 0\.3 is too small: it must be above 0\.3"):
        SSDRE(scenario, gamma=0.3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ssdre[gamma=0.5]", r"too small: it must be above 0\.5"),
        ("sdre[gamma=-1]", "too small"),
        ("ssdre[barriers=all]", "Choose from: one, each"),
        ("ssdre[q_z=(1,2)]", "q_z must be one non-negative number or 1"),
        ("ssdre[q_z=-1]", "q_z must be"),
        ("ssdre[R=0]", "R must be positive definite"),
        ("ssdre[A=1]", "A must be 4×4"),
    ],
)
def test_a_bad_parameter_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        controllers.make(text, "mechanical")


def test_a_plant_that_cannot_be_stabilised_is_declined(cart):
    with pytest.raises(Unsupported, match=r"not stabilisable.*mode at 2"):
        SSDRE(cart(dynamics=lambda x, u: [u[0], 2 * x[1]]))


def test_every_piece_can_be_given(example):
    scenario = example("pendulum")
    pieces = {
        "A": lambda x: [[0, 1], [9.81 * ca.sin(x[0]) / x[0], 0]],
        "H": lambda x: [1, 0],
        "A_d": lambda v: [[0, 1], [-1, 0]],
        "H_d": [[1, 0]],
        "p": lambda x, v: x[0] ** 2,
        "alpha": lambda x, v, z: [2 * (1 + z) * x[1] / (0.25 - x[0] ** 2), 0],
        "alpha_d": lambda x, v, z: [0, 0],
        "beta": lambda x, v, z: 0,
        "Q": lambda e: 1 + e[0] ** 2,
        "R": lambda x: 2 + x[1] ** 2,
        "q_z": lambda z: 3 / (1 + z),
    }
    z = 0.04 / 0.21
    A = block_diag([[0, 1], [9.81 * np.sin(0.2) / 0.2, 0]], [[0, 1], [-1, 0]], 0) - 0.3 * np.eye(5)
    A[4, 0] = 2 * (1 + z) * 0.5 / 0.21
    H, G = np.array([[1, 0, -1, 0]]), np.eye(5)[:, [1]]
    K = G.T @ solve_continuous_are(A, G, block_diag(1.01 * H.T @ H, 3 / (1 + z)), 2.25) / 2.25
    gains = SSDRE(scenario, gamma=0.3, trim=[0], **pieces).gains([0.2, 0.5, 0.1, 0.7])
    np.testing.assert_allclose(np.hstack(gains), K, rtol=1e-6)
    with pytest.raises(ValueError, match="A is no factorisation"):
        SSDRE(scenario, A=lambda x: [[0, 1], [9.81, 0]])


def test_no_weight_on_the_barrier_is_sdre(run):
    sdre, unweighted = run("mechanical", "sdre"), run("mechanical", "ssdre[q_z=0]")
    assert (sdre.inputs == unweighted.inputs).all()
    assert unweighted.metrics.violations > 0 == unweighted.solver_failures
    assert [K.shape for K in SDRE(in_force("mechanical")).gains(np.ones(6))] == [(2, 4), (2, 2), (2, 0)]


@pytest.mark.parametrize("position", [[3, 0], [3.5, 0], [4, 4]])
def test_on_or_past_a_boundary_the_step_is_counted_and_falls_back_to_sdre(position):
    scenario, obs = in_force("mechanical"), np.array([*position, 1, 1, 2, 2], float)
    controller = SSDRE(scenario)
    np.testing.assert_allclose(controller.act(obs), SDRE(scenario).act(obs), rtol=1e-7)
    assert controller.solver_failures == 1
    with pytest.raises(RiccatiError, match="undefined"):
        controller.gains(obs)


@pytest.mark.slow
def test_when_no_equation_can_be_solved_the_last_input_is_held(cart):
    # The input has no effect at x = −2, where the plant is unstable.
    scenario = cart(dynamics=lambda x, u: x + (x + 2) * u, x0=[0.0], v0=[0.5])
    controller = SSDRE(scenario)
    last = controller.act(np.array([0.1, 0.5]))
    assert controller.act(np.array([-2.0, 0.5])) == last
    assert controller.act(np.array([0.1, 0.5])) == pytest.approx(last)
    assert controller.solver_failures == 1


@pytest.mark.slow
def test_the_cable_robot_reaches_a_target_at_the_origin():
    scenario = in_force("cable-robot").replace(x0=[0.2, 0, -0.1, 0], v0=[0, 0])
    played = play(scenario, SSDRE(scenario))
    assert played.metrics.settle_time < 5
    assert played.solver_failures == 0


def cart_pole(x, u):
    sin, cos = ca.sin(x[1]), ca.cos(x[1])
    push = (u[0] + 0.1 * sin * (0.5 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
    return [x[2], x[3], push, (9.81 * sin - cos * push) / 0.5]


# A step that saturates the input under the default weights as they stand. Each has the output it must end at.
STEPS = {
    "a speed limit": ({"constraints": {"speed": lambda x: 1 - x[1] ** 2}, "duration": 8.0}, 2.0),
    "a pole to balance": (
        {
            "dynamics": cart_pole,
            "constraints": {"tilt": lambda x: 0.09 - x[1] ** 2, "rail": lambda x: 1.2 - x[0]},
            "x0": [0, 0.05, 0, 0],
            "v0": [1.0],
        },
        1.0,
    ),
    "a levitated ball": (
        {
            "dynamics": lambda x, u: [x[1], 9.81 - 2e-3 * (x[2] / x[0]) ** 2, (u[0] - 10 * x[2]) / 0.4],
            "constraints": {"gap": lambda x: x[0] - 0.006},
            "x0": [0.012, 0, 0.84],
            "v0": [0.008],
            "u_min": [0],
            "u_max": [24],
            "duration": 1.0,
            "dt": 0.001,
        },
        0.008,
    ),
    "a tank that must not overflow": (
        {
            "dynamics": lambda x, u: [(ca.sqrt(x[1]) - ca.sqrt(x[0])) / 2, u[0] - ca.sqrt(x[1]) / 2],
            "constraints": {"full": lambda x: 1.5 - x[1]},
            "x0": [0.4, 0.4],
            "v0": [1.0],
            "u_min": [0],
            "u_max": [2],
            "duration": 30.0,
        },
        1.0,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STEPS)
def test_a_derived_design_takes_a_large_step_safely_and_leaves_no_offset(cart, name):
    keywords, target = STEPS[name]
    scenario = cart(**keywords)
    played = play(scenario, SSDRE(scenario))
    assert played.metrics.violations == played.solver_failures == 0
    assert played.states[-1, 0] == pytest.approx(target, rel=0.01)


@pytest.mark.slow
def test_a_derived_design_stops_at_a_wall_in_front_of_its_target(cart):
    played = play(cart(), SSDRE(cart()))
    assert played.metrics.violations == 0
    assert played.states[-1, 0] > 0.5
