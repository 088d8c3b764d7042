"""The exported controller does what the Python one does."""

import numpy as np
import pytest

import controllers
from benchmark.episode import Rollout
from benchmark.scenario_text import load_scenario
from controllers.learned import Policy
from controllers.learned.network import Network
from controllers.ssdre import SDRE, SSDRE
from envs import lookup, references
from envs.rl.features import Memory
from envs.rl.loop import Loop
from envs.rl.scaling import Scaling

pytestmark = pytest.mark.slow
TOLERANCE = {"double": 1e-3, "single": 1e-2}


@pytest.fixture
def agrees(in_c):
    def check(controller, precisions=("double", "single"), episodes=(0,), scenario=None):
        scenario = scenario or controller.scenario
        expected = [Rollout(scenario, episode=episode).run(controller) for episode in episodes]
        for precision in precisions:
            exported = in_c(controller, precision)
            for episode, python in zip(episodes, expected, strict=True):
                c = Rollout(scenario, episode=episode).run(exported)
                assert c.metrics.J_e == pytest.approx(python.metrics.J_e, rel=TOLERANCE[precision])
                assert (c.metrics.violations > 0) == (python.metrics.violations > 0)
                assert c.solver_failures == python.solver_failures

    return check


@pytest.mark.parametrize("name", ["mechanical", "mechanical-ring", "two-robots", "cable-robot"])
def test_ssdre_from_the_published_starts(agrees, name):
    controller = controllers.make("ssdre", name)
    agrees(controller, episodes=range(len(controller.scenario.starts)))


def test_a_run_that_amplifies_rounding_stays_within_its_spread(in_c):
    controller = controllers.make("ssdre", "mechanical-conflict")
    python = Rollout(controller.scenario).run(controller).metrics
    c = Rollout(controller.scenario).run(in_c(controller)).metrics
    assert c.J_e == pytest.approx(python.J_e, rel=0.05)
    assert c.violations == python.violations == 0


def test_tuned_parameters_from_random_starts(agrees):
    scenario = load_scenario("cable-robot", "starts")
    agrees(controllers.make("ssdre-tuned", "cable-robot"), ["single"], range(20), scenario)


@pytest.mark.parametrize("name", ["exothermic", "pmsm", "dodge"])
def test_derived_designs(agrees, repo, name):
    agrees(
        SSDRE(load_scenario(f"{repo}/examples/plants/{name}.py:{name}", "paper"), rehearsal=False), ["single"]
    )


def test_a_plant_of_one_state(agrees, cart):
    agrees(SDRE(cart(dynamics=lambda x, u: [u[0]], states=["place"], x0=[0]), rehearsal=False), ["single"])


def test_an_input_that_is_a_state(agrees, cart):
    scenario = cart(
        dynamics=lambda x, u: [x[1], u[0] + u[0] ** 3 / 100],
        constraints={"power": lambda x, u: 4 - u[0] * x[1]},
    )
    agrees(SSDRE(scenario, rehearsal=False))


def test_single_precision_in_strange_units(agrees, cart, in_other_units):
    agrees(SSDRE(in_other_units(cart(v0=[0.8]), seed=1)[0], rehearsal=False), ["single"])
    tiny = cart(
        dynamics=lambda x, u: [1e-9 * x[1], u[0]],
        constraints={"wall": lambda x: 1e-6 - x[0]},
        v0=[5e-7],
        u_min=[-1e4],
        u_max=[1e4],
    )
    agrees(SSDRE(tiny, rehearsal=False), ["single"])


@pytest.fixture(scope="module")
def scheduled(cart):
    """Tables in the dynamics and the reference, a clock, and a rate limit."""
    drag = lookup([-1, 0, 0.1, 1], [-0.5, 0, 0.2, 0.5])
    return cart(
        dynamics=lambda x, u: [x[1], u[0] - drag(x[1])],
        reference=references.steps([0, 1.005, 3.005], [[0.2], [0.7], [-0.3]]),
        reference_dynamics=None,
        reference_output=None,
        v0=None,
        du_max=[60],
    )


def test_tables_and_rate_limits(agrees, scheduled):
    agrees(SSDRE(scheduled, rehearsal=False))


def test_a_shipped_policy(agrees):
    agrees(controllers.make("ppo-lag", "cable-robot"), ["single"])


@pytest.mark.parametrize(("precision", "history", "repeat"), [("single", 1, 1), ("double", 3, 2)])
def test_a_policy_that_sees_ahead_and_remembers(in_c, scheduled, precision, history, repeat):
    scaling, rng = Scaling.of(scheduled, Loop.of(scheduled, history, repeat)), np.random.default_rng(0)
    sizes = [Memory(scheduled, scaling).size, 9, 30, 1]
    layers = [
        (np.float32(rng.normal(0, 0.2, sizes[k : k + 2])), np.float32(rng.normal(0, 0.1, sizes[k + 1])), name)
        for k, name in enumerate(["relu", "tanh", "clip"])
    ]
    policy = Policy(scheduled, Network(layers, scaling), scaling=scaling)
    exported = in_c(policy, precision)
    assert exported.act(np.full(3, np.nan)) == [0]
    for obs in rng.uniform([-1, -1, 0], [0.9, 1, 5], (50, 3)):
        u = exported.act(obs)
        assert u == pytest.approx(policy.act(obs), abs=1e-3)
    assert abs(exported.act(np.array([0, np.inf, 0]))) <= 10
    assert exported.solver_failures == 2


@pytest.mark.parametrize("precision", TOLERANCE)
def test_cold_starts_jumps_and_fallbacks(in_c, precision):
    python = controllers.make("ssdre", "two-robots")
    scenario, exported, rng = python.scenario, in_c(python, precision), np.random.default_rng(0)
    observations = rng.uniform(-4, 4, (120, 8))
    observations[[0, 7, 8], [0, 1, 5]] = np.nan, np.inf, np.nan
    fallbacks = 0
    for k, obs in enumerate(observations):
        if k % 3 == 0:
            fallbacks += python.solver_failures
            python.reset()
            exported.reset()
        wanted = python.act(obs).clip(scenario.u_min, scenario.u_max)
        assert exported.act(obs) == pytest.approx(wanted, abs=1e-2 if precision == "single" else 1e-6)
        assert exported.solver_failures == python.solver_failures
    assert 10 < fallbacks < 60


def test_it_holds_the_last_input_where_the_plant_cannot_be_stabilised(in_c, cart):
    scenario = cart(
        dynamics=lambda x, u: [x[1], 25 * x[0] + (x[0] < 0.5) * u[0]], constraints={}, v0=[0.1], Q=1.0, R=1.0
    )
    python = SDRE(scenario, gamma=0.1, anchor="state", rehearsal=False)
    exported = in_c(python)
    good, lost = np.array([0.2, 0, 0.1]), np.array([0.8, 0, 0.1])
    for controller in (python, exported):
        first, held, again = (controller.act(obs).copy() for obs in (good, lost, good))
        assert held == first != 0
        assert again == pytest.approx(first, rel=1e-4)
        assert controller.solver_failures == 1
