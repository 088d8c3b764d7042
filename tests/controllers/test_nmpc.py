import numpy as np
import pytest

import controllers
from controllers.nmpc.settings import stage_lengths
from envs.scenarios import NAMES, in_force


@pytest.mark.parametrize(("name", "cost"), [*((name, "quadratic") for name in NAMES), ("mechanical", "norm")])
def test_the_sqp_agrees_with_ipopt(run, name, cost):
    scenario = in_force(name).replace(duration=1.0)
    ours, reference = (run(scenario, f"nmpc[cost={cost},solver={solver}]") for solver in ("sqp", "ipopt"))
    assert ours.metrics.J_e == pytest.approx(reference.metrics.J_e, rel=0.02)
    assert ours.solver_failures == reference.solver_failures == 0


def test_it_nears_the_time_optimal_motion(run, cart):
    # Bang-bang over a distance d at acceleration a takes T = 2√(d/a), and has J_e = dT/2.
    played = run(cart(v0=[0.9]), "nmpc[cost=norm]")
    assert played.metrics.J_e == pytest.approx(0.9 * np.sqrt(0.9 / 10), rel=0.02)


def test_the_reference_is_predicted_beyond_the_end_of_the_episode(run, cart):
    sine = {"reference_dynamics": lambda v: [2 * v[1], -2 * v[0]], "reference_output": lambda v: v[0]}
    played = run(cart(**sine, x0=[0, 1], v0=[0, 0.5], duration=0.5), "nmpc[horizon=30,lookahead=2]")
    assert played.metrics.J_e < 1e-4


def test_stages_begin_with_one_period_and_span_the_lookahead():
    np.testing.assert_allclose(stage_lengths(0.01, 4, 0.15), [0.01, 0.02, 0.04, 0.08])
    np.testing.assert_allclose(stage_lengths(0.01, 6, 0.0), [0.01] * 6)


@pytest.mark.parametrize(
    "parameter",
    ["horizon=0", "horizon=1000000000", "horizon=2.5", "lookahead=1e9", "cost=l1", "effort=0", "solver=x"],
)
def test_a_bad_parameter_is_named(parameter):
    with pytest.raises(ValueError, match=parameter.partition("=")[0]):
        controllers.make(f"nmpc[{parameter}]", "mechanical")
