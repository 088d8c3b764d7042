"""Values from a separate NumPy and SciPy implementation: RK4 at 1 ms, and a Schur solve at every sample."""

import pytest

EACH = "ssdre[barriers=each,q_z={}]".format

# scenario, start, controller, J_e, J, settling time, smallest margin, tolerance
REFERENCE = [
    ("mechanical", 0, "ssdre", 1.349, 1475, 0.695, 0.403, 0.01),
    ("mechanical", 0, "sdre", 1.488, 1538, 0.807, -1.77, 0.01),
    ("mechanical-conflict", 0, "sdre", 0.962, 1842, 0.765, -6.20, 0.01),
    ("mechanical-conflict", 0, "ssdre", 20.59, 22782, None, 0.352, 0.03),
    ("mechanical-conflict", 0, "ssdre[q_z=1e4]", 25.16, 20751, None, 2.45, 0.01),
    ("mechanical-conflict", 0, EACH("(10,10)"), 11.79, 20854, None, 0.455, 0.01),
    ("mechanical-conflict", 0, EACH("(100,10)"), 15.63, 21615, None, 0.692, 0.01),
    ("mechanical-conflict", 0, EACH("(10,100)"), 15.17, 21608, None, 0.855, 0.01),
    ("mechanical-ring", 0, "ssdre", 1.316, 1608, 0.785, 0.779, 0.01),
    ("mechanical-ring", 1, "ssdre", 1.433, 2090, 0.879, 0.0062, 0.01),
    ("two-robots", 0, "ssdre", 12.17, 325.0, None, 0.068, 0.03),
    ("two-robots", 0, "cbf-qp", 15.01, 514.1, None, 0.025, 0.03),
    ("two-robots", 0, "sdre", 3.025, 167.5, 1.254, -2.25, 0.03),
    ("cable-robot", 0, "ssdre", 0.923, 13318, 4.765, 0.0045, 0.01),
    ("cable-robot", 0, "sdre", 0.336, 11403, 1.899, -0.0097, 0.01),
]


@pytest.mark.parametrize(
    ("scenario", "start", "text", "J_e", "J", "settles", "margin", "tolerance"), REFERENCE
)
def test_reference_row(run, scenario, start, text, J_e, J, settles, margin, tolerance):
    played = run(scenario, text, start)
    metrics = played.metrics
    assert (metrics.J_e, metrics.J) == pytest.approx((J_e, J), rel=tolerance)
    assert metrics.settle_time == (None if settles is None else pytest.approx(settles, abs=0.02))
    assert (metrics.violations == 0) == (margin > 0) == (metrics.min_margin > 0)
    assert played.solver_failures == 0


@pytest.mark.slow
def test_the_six_step_nmpc_is_safe_and_its_rank_depends_on_its_weights(run):
    eager, sluggish = run("mechanical", "nmpc"), run("mechanical", "nmpc[effort=1]")
    assert eager.inputs.tolist() == run("mechanical", "nmpc[horizon=6,lookahead=0.06]").inputs.tolist()
    assert eager.metrics.violations == 0
    assert eager.metrics.J_e < 1.349 < sluggish.metrics.J_e
