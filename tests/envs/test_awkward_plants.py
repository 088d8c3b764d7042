"""Plants on which a plain simulation, or a plain default, would be wrong without a word."""

import math

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import envs
from envs import physics, references, suites
from envs.simulation.pulses import stops

slow = pytest.mark.slow
AT, WIDTH = 0.7234, 2e-4
# Each has a height of 1, and the area beside it in widths.
PULSES = {
    "comparisons": (lambda t: (t > AT) * (t < AT + WIDTH), 1),
    "table": (envs.lookup([AT, AT + WIDTH, AT + 2 * WIDTH], [0, 1, 0]), 1),
    "schedule": (references.steps([0, AT, AT + WIDTH], [0, 1, 0]), 1),
    "bell": (lambda t: ca.exp(-(((t - AT) / WIDTH) ** 2)), math.sqrt(math.pi)),
    "tanh": (lambda t: (ca.tanh((t - AT) / WIDTH) - ca.tanh((t - AT - 9 * WIDTH) / WIDTH)) / 2, 9),
    "train": (lambda t: ca.fmod(t + 0.1234, 0.25) < WIDTH, 4),
    "dense train": (lambda t: ca.fmod(t, 5 * WIDTH) < 2.5 * WIDTH, 0.5 / WIDTH),
    "at the start": (lambda t: t < WIDTH, 1),
}


def random_starts(scenario, count=20):
    return np.array([suites.random_start(scenario, np.random.default_rng(seed)) for seed in range(count)])


@slow
@pytest.mark.parametrize("shape", PULSES)
def test_a_pulse_between_steps_moves_the_plant(cart, hold, shape):
    pulse, area = PULSES[shape]
    struck = cart.replace(dynamics=lambda x, u, t: [x[1], u[0] + pulse(t) / WIDTH], duration=1.0)
    assert hold(struck).state[1] == pytest.approx(area, rel=2e-3)


@slow
@pytest.mark.parametrize("shape", ["comparisons", "bell"])
def test_a_pulse_is_seen_wherever_it_is(cart, hold, shape):
    (pulse, area), still = PULSES[shape], cart.replace(reference=[0.0], duration=1.0, dt=1.0)
    for changes in ({"reference": lambda t: [pulse(t)]}, {"output": lambda x, t: [x[0] + pulse(t)]}):
        assert hold(still.replace(**changes)).metrics().J_e == pytest.approx(area * WIDTH, rel=2e-3)
    for margin in (lambda x, t: 0.9 - x[0] - pulse(t), lambda x, u, t: 0.9 - u[0] - pulse(t)):
        metrics = hold(still.replace(constraints={"gate": margin})).metrics()
        assert (metrics.violations, metrics.min_margin) == (1, pytest.approx(-0.1))
    truth = physics.equations(lambda x, u, t: [x[1], x[2], pulse(t) / WIDTH], hidden=[0.0])
    assert hold(still.replace(truth=truth)).state[1] == pytest.approx(area * (1 - AT), rel=2e-3)


@slow
def test_a_pulse_that_waits_for_a_state(cart, hold):
    def gated(x, u, t):
        return [x[1], (x[0] > 50) * (t > AT) * (t < AT + WIDTH) / WIDTH + u[0]]

    assert hold(cart.replace(dynamics=gated, duration=1.0), x0=[60, 0]).state[1] == pytest.approx(1, rel=2e-3)


def test_slow_changes_cost_no_stops(cart):
    ramp = envs.lookup([1, 2, 3], [0, 1, 0])
    assert not stops(cart.replace(reference=lambda t: [ca.sin(5 * t) + ramp(t) + (t > 2.5)]), 0.01).size


@slow
def test_an_output_that_jumps_is_integrated_exactly(cart, hold):
    shifted = cart.replace(output=lambda x, t: [x[0] + 5 * (t > 0.3337)], reference=[0.0], duration=1.0)
    assert hold(shifted).metrics().J_e == pytest.approx(5 * (1 - 0.3337), rel=1e-6)
    assert shifted.scales.output == pytest.approx([5])


@slow
def test_tanks_drain_and_stay_empty(cart, hold):
    tanks = cart.replace(
        dynamics=lambda x, u: [u[0] - ca.sqrt(2 * x[0]), ca.sqrt(2 * x[0]) - 3 * x[1] ** 0.5],
        constraints={"outflow": lambda x: 9 - ca.sqrt(x[1])},
        reference=[0.0],
        x0=[2, 0],
    )
    env = hold(tanks)
    assert (env.metrics().diverged, env.metrics().violations) == (False, 0)
    assert env.metrics().J_e == pytest.approx(4 / 3, rel=1e-4)  # the level is (2 − t)² / 2 until t = 2
    assert 0 <= env.state[:2].min() <= env.state[:2].max() < 1e-5
    assert hold(tanks, -1.0).metrics().diverged  # the model says nothing of pumping from an empty tank


@pytest.mark.parametrize(
    "margin", [lambda x: min(1.0, math.hypot(x[0], x[1])), lambda x: 1 if float(x[0]) > 2 else 2]
)
def test_a_symbol_never_becomes_a_number(cart, margin):
    with pytest.raises(ValueError, match=r"'rock'.*turns a symbol into a number"):
        cart.replace(constraints={"rock": margin})
    assert math.isnan(float(ca.SX.sym("x")))  # CasADi is left as it was


def test_angles_are_in_radians(cart):
    for names in ({"outputs": ["yaw [°]"]}, {"states": ["yaw [deg]", "rate"]}):
        with pytest.raises(ValueError, match="radians"):
            cart.replace(angles=[0], **names)
    with pytest.warns(UserWarning, match="degrees"):
        cart.replace(angles=[0], states=None, reference=[90])
    with pytest.warns(UserWarning, match=r"angles=\[0\]"):
        cart.replace(output=lambda x: [ca.atan2(x[1], x[0])], x0=[-1, 0.1], reference=[-3])


@slow
@pytest.mark.parametrize("way", [0, 0.5, 30])
def test_no_size_depends_on_the_origin(cart, way):
    near, far = (cart.replace(x0=[east, 0], reference=[east + way]) for east in (0, 4e6))
    assert (far.tolerance, *far.scales.state) == pytest.approx((near.tolerance, *near.scales.state))


@slow
def test_a_bearing_in_degrees_is_filtered_across_its_jump(cart):
    radar = cart.replace(x0=[0.2, -0.1], measure=lambda x: [ca.atan2(x[0], -10) * 180 / math.pi])
    env = envs.make(radar, suite="sensors").unwrapped
    env.reset(seed=0, options={"x0": radar.x0})
    assert max(abs(env.step([0.0])[0][0] - env.state[0]) for _ in range(400)) < 0.05


def test_a_variant_says_if_a_closure_has_changed(cart):
    mass, start = 1.0, [0.0, 0.0]
    light = cart.replace(dynamics=lambda x, u: [x[1], u[0] / mass], x0=start)
    start[0] = 5.0
    assert light.replace(duration=1.0).x0[0] == 0
    mass = 4.0
    with pytest.warns(UserWarning, match="dynamics of cart no longer"):
        light.replace(duration=1.0)


@slow
def test_a_given_start_is_safe_under_the_drawn_parameters(cart):
    gap = {"gap": envs.Parameter(1.0, 0.5, 1.5)}
    env = envs.make(
        cart.replace(parameters=gap, constraints={"wall": lambda x, p: p["gap"] - x[0]}), "parameters"
    )
    margins = [env.reset(seed=seed, options={"x0": [0.95, 0]})[1]["margin"] for seed in range(20)]
    assert min(margins) > 0
    assert len(set(margins)) == 20


@slow
def test_a_start_needs_an_input_that_keeps_the_constraints(cart):
    narrow = cart.replace(constraints={"band": lambda x, u: 1e-3 - x[0] - (u[0] - 3.21) ** 2})
    assert random_starts(narrow)[:, 0].max() < 1e-3
    with pytest.raises(ValueError, match=r"no input.*'band'"):
        narrow.check_start([2e-3, 0])


@slow
def test_random_starts_keep_what_the_dynamics_conserve(cart):
    def turning(x, u):
        return ca.vec(ca.reshape(x, 3, 3) @ ca.skew(ca.vertcat(u[0], u[1], 1)))

    body = cart.replace(dynamics=turning, x0=np.eye(3).ravel(), u_min=[-1, -1], u_max=[1, 1], reference=[0.5])
    turns = random_starts(body).reshape(-1, 3, 3)
    assert turns @ turns.swapaxes(1, 2) == pytest.approx(np.tile(np.eye(3), (20, 1, 1)), abs=1e-8)
    assert turns.std(axis=0).max() > 0.005

    def restored(x, u):
        return u[0] * ca.vertcat(-x[1], x[0]) + (1 - ca.sumsqr(x)) * x

    directions = random_starts(cart.replace(dynamics=restored, x0=[0.6, 0.8]))
    assert np.linalg.norm(directions, axis=1) == pytest.approx(1)
    assert directions.std(axis=0).min() > 0.005

    def reacting(x, u):
        return [-u[0] * x[0], u[0] * x[0] - x[1], x[1]]

    amounts = random_starts(cart.replace(dynamics=reacting, x0=[1, 0, 0], u_min=[0], reference=[0.2]))
    assert amounts.sum(axis=1) == pytest.approx(1)
    assert amounts.min() >= 0
    assert amounts.std(axis=0).min() > 0
    assert (random_starts(cart).min(axis=0) < 0).all()


def test_a_message_does_not_repeat_a_long_value(cart):
    for keyword in ("x0", "states", "name", "x_max", "time_unit"):
        with pytest.raises(ValueError, match=keyword) as refusal:
            cart.replace(**{keyword: [math.nan] * 10_000})
        assert len(str(refusal.value)) < 500


def test_a_long_table_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr("envs.sheets.series.MAX_KNOTS", 3)
    (file := tmp_path / "long.csv").write_text("t,y\n0,1\n1,1\n2,1\n\n\n")
    assert len(references.table(file).times) == 3
    file.write_text("t,y\n0,1\n1,1\n2,1\n3,oops\n")
    with pytest.raises(ValueError, match="4 rows"):
        references.table(file)


def test_a_table_in_two_variables_is_bilinear():
    rng = np.random.default_rng(0)
    grid, values = (np.sort(rng.uniform(-1, 1, 5)), np.sort(rng.uniform(-1, 1, 7))), rng.normal(size=(5, 7))
    table, scipys = envs.lookup(grid, values), RegularGridInterpolator(grid, values)

    def right(points):
        return scipys(points.clip([axis[0] for axis in grid], [axis[-1] for axis in grid]))

    points, x = rng.uniform(-1.3, 1.3, (200, 2)), ca.SX.sym("x", 2)
    both = ca.Function("both", [x], [table(x[0], x[1]), ca.gradient(table(x[0], x[1]), x)])
    value, slopes = (each.full() for each in both(points.T))
    assert table(*points.T) == pytest.approx(right(points))
    assert value[0] == pytest.approx(right(points))
    for slope, move in zip(slopes, 1e-7 * np.eye(2), strict=True):
        assert slope == pytest.approx((right(points + move) - right(points - move)) / 2e-7, abs=1e-5)
    with pytest.raises(ValueError, match="Transpose"):
        envs.lookup(grid, values.T)


@slow
def test_a_table_in_two_variables_drives_a_plant(cart, hold):
    force = envs.lookup(([-10, 10], [0, 5]), [[-10, -15], [10, 5]])  # u − speed
    driven = cart.replace(dynamics=lambda x, u: [x[1], force(u[0], x[1])])
    assert hold(driven, 2.0).state[1] == pytest.approx(2 * (1 - math.exp(-4)))
