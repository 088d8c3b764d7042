import math
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import envs
from envs import references
from envs.symbolic.native import Compiled

TIMES, VALUES = [0, 0.5, 2.25, 3], [[0, 10], [1.5, 20], [-1, 1234.5], [2, 40]]


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.01, 0.08, 1.0])
@pytest.mark.parametrize(
    ("reference", "J_e"),
    [
        ([1.5], 6.0),
        (-2, 8.0),
        (lambda t: [ca.sin(math.pi * t)], 8 / math.pi),
        (lambda t: ca.if_else(t > 1.2345, 2, 0), 2 * (4 - 1.2345)),
        (references.steps([0, 1, 2.503], [[1], [-3], [0.5]]), 1 + 3 * 1.503 + 0.5 * 1.497),
        # 1.5 s − 0.5 s³ has no curvature at its start, and rests at its end.
        (references.path([0, 2], [0, 1]), 2 * 0.625 + 2),
        (references.path([1, 3], [0, 1]), 2 * 0.5 + 1),
    ],
)
def test_the_error_at_rest_is_the_area_under_the_reference(cart, hold, reference, J_e, dt):
    assert hold(cart.replace(reference=reference, dt=dt)).metrics().J_e == pytest.approx(J_e, rel=1e-4)


def test_a_table_is_joined_by_lines_and_holds_its_last_row(cart, hold, tmp_path):
    (file := tmp_path / "lap.csv").write_text("time,y\n0,0\n1,2\n1.505,2\n3,1\n")
    scenario = cart.replace(reference=references.table(file))
    file.unlink()
    area = 1 + 2 * 0.505 + 1.5 * 1.495 + 1
    assert hold(pickle.loads(pickle.dumps(scenario))).metrics().J_e == pytest.approx(area, rel=1e-6)


def test_a_step_is_seen_in_the_period_in_which_it_is_due(cart):
    times = np.round(0.3 * np.arange(100), 1)
    env = envs.make(cart.replace(reference=references.steps(times, np.arange(100)), dt=0.1, duration=29.0))
    env.reset()
    target = env.unwrapped.scenario.model.reference_output
    assert [target(env.step([0.0])[0][2:])[0] for _ in range(290)] == [k // 3 for k in range(1, 291)]


def test_a_path_is_smooth_and_passes_through_its_points():
    path, t = references.path(TIMES, VALUES), ca.SX.sym("t")
    speed = ca.Function("speed", [t], [ca.jacobian(path(t), t)])
    np.testing.assert_allclose(path([*TIMES, 9]), [*VALUES, VALUES[-1]])
    for time in TIMES[1:]:
        np.testing.assert_allclose(speed(time - 1e-9), speed(time + 1e-9), atol=1e-4)
    assert quad(lambda s: float(speed(s)[0]), 0, 2.25)[0] == pytest.approx(-1)


@pytest.mark.parametrize("seed", range(6))
def test_a_lookup_and_its_slope_agree_with_numpy_on_any_grid(seed):
    rng = np.random.default_rng(seed)
    grid = rng.normal() + np.cumsum(10.0 ** rng.uniform(-2 * (seed % 3), 0, [1, 2, 7, 300, 50, 2000][seed]))
    values = rng.normal(size=len(grid))
    lookup, s = envs.lookup(grid, values), ca.SX.sym("s")
    slopes = [ca.jtimes(lookup(s), s, ca.SX(1), reverse) for reverse in (False, True)]
    compiled = Compiled({"s": s}, {"all": ca.vertcat(lookup(s), *slopes, ca.hessian(lookup(s), s)[0])})
    expected_slopes = np.r_[0, np.diff(values) / np.diff(grid), 0]
    for at in [*grid[:20], grid[-1], *rng.uniform(grid[0] - 1, grid[-1] + 1, 200)]:
        slope = expected_slopes[np.searchsorted(grid, at, side="right")]
        expected = [np.interp(at, grid, values), slope, slope, 0]
        np.testing.assert_allclose(compiled(at)[0], expected, atol=1e-9)
        assert lookup(at) == pytest.approx(expected[0])


def test_a_lookup_in_the_dynamics(cart, hold):
    drag = envs.lookup([0, 1], [0, 2])
    dragged = cart.replace(dynamics=lambda x, u: [x[1], u[0] - drag(x[1])])
    assert hold(dragged, 1.0).state[1] == pytest.approx(0.5 * (1 - math.exp(-8)))


def test_a_long_table_compiles_to_no_more_work_than_a_short_one():
    def instructions(rows):
        s = ca.SX.sym("s")
        grid = np.linspace(0, 1, rows)
        return ca.Function("f", [s], [envs.lookup(grid + 1, grid**2)(s)]).n_instructions()

    assert instructions(100_000) == instructions(10)


def test_wrapped_headings_in_a_table_are_joined_the_short_way(cart, hold, tmp_path):
    (file := tmp_path / "turn.csv").write_text("0,3.1\n4,-3.1\n")
    turn = cart.replace(reference=references.table(file), x0=[3.1, 0], angles=[0])
    assert hold(turn).metrics().J_e == pytest.approx(2 * (math.tau - 6.2))


def _pandas(**options):
    return pd.DataFrame(np.column_stack([TIMES, VALUES]), columns=["t", "x", "y"]).to_csv(**options)


FILES = {
    "plain": _pandas(index=False),
    "row numbers": _pandas(),
    "no header": _pandas(index=False, header=False),
    "semicolons": _pandas(index=False, sep=";", decimal=","),
    "tabs": _pandas(index=False, sep="\t", decimal=",", lineterminator="\r\n"),
    "quoted commas": _pandas(index=False, decimal=","),
    "title": "Lap 3,,\n\n" + _pandas(index=False) + "\n,,\n",
    "notes": "Logger,v2\nRate,100\n" + _pandas(index=False),
    "units row": _pandas(index=False).replace("y\n", "y\ns,m,m\n"),
    "savetxt": "# t x y\n" + _pandas(index=False, header=False, sep=" ", float_format="%.18e"),
    "aligned": "".join(f"{t:10}{x:10}{y:10}\n" for t, (x, y) in zip(TIMES, VALUES, strict=True)),
    "R": '"t","x","y"\n"1",0,0,10\n"2",0.5,1.5,20\n"3",2.25,-1,1234.5\n"4",3,2,40\n',
    "thousands": "t;x;y\n0;0;10\n0,5;1,5;20\n2,25;−1;1.234,5\n3;2;40\n",
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FILES)
def test_a_table_is_read_as_people_save_it(tmp_path, form, encoding):
    (file := tmp_path / "lap.csv").write_bytes(FILES[form].encode(encoding))
    table = references.table(file)
    assert (table.times.tolist(), table.values.tolist()) == (TIMES, VALUES)


def test_columns_go_by_name_or_position(tmp_path):
    (file := tmp_path / "lap.csv").write_text("note,X [m],Time (s),y\na,1,0,5\nb,2,1,6\n")
    assert references.table(file, time="time", columns=["y", "x"]).values.tolist() == [[5, 1], [6, 2]]
    assert references.table(file, time=2, columns=[1]).values.tolist() == [[1], [2]]


def test_columns_in_another_order_than_the_outputs_get_a_warning(cart, tmp_path):
    (file := tmp_path / "lap.csv").write_text("t,b,a\n0,1,2\n")
    with pytest.warns(UserWarning, match=r"columns=\['a', 'b'\]"):
        cart.replace(output=lambda x: x, outputs=["a", "b"], reference=references.table(file))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,y\n0,1\n2,1\n1,1\n", {}, "line 4: the times in 't' must increase.*Sort"),
        ("t,y\n0,1\n0,2\n", {}, "line 3: .* must increase"),
        ("t,y\n0,\n1,2\n2,2\n", {}, "line 2: .*"),
        ("t,y,z\n#DIV/0!,1,1\n1,2,2\n2,2,2\n", {}, "line 2: t must be a number"),
        ("t,y\n#REF!,#REF!\n1,2\n2,2\n", {}, "line 2: t must be a number"),
        ("y,Time (s)\n0,0\n5,1\n", {}, "looks like the time"),
        ("t,y\n0,1\n1,NaN\n", {}, "line 3: y must be a finite number"),
        ("t,y\n0,1\n1,2\nTotal,3\n", {}, "line 4: t must be a number"),
        ("t,y\n0,1,5\n1,2,5\n", {}, "line 2: 3 cells"),
        ("t;y\n0;1.250\n1;2.500\n", {}, "thousands"),
        ("t,y\n", {}, "no rows of numbers"),
        ("t,y\n0,1\n", {"columns": ["z"]}, "unknown column 'z'"),
        ("t,y,y\n0,1,2\n", {"columns": ["y"]}, "2 columns that could be 'y'"),
        ("t,y\n0,1\n", {"columns": [2]}, "position of a column"),
        ("t,x,y\n0,1,2\n", {}, "has 2 value.*1 output.*columns x, y; choose with `columns`"),
        ("t,y\n170,1\n171,2\n", {}, "outside the episode"),
    ],
)
def test_a_wrong_table_is_refused_with_the_cause(cart, tmp_path, text, options, message):
    (file := tmp_path / "lap.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        cart.replace(reference=references.table(file, **options))


@pytest.mark.parametrize("make", [references.steps, references.path, envs.lookup])
def test_wrong_points_are_refused_with_the_cause(make):
    with pytest.raises(ValueError, match="must increase, but entry 2 is 1 after 1"):
        make([0, 1, 1], [0, 1, 2])
    with pytest.raises(ValueError, match=r"one row for each.*Transpose"):
        make([0, 1, 2], np.zeros((2, 3)))


def test_an_edited_table_is_another_definition(cart, tmp_path):
    def definition(text):
        (file := tmp_path / "lap.csv").write_text(text)
        return cart.replace(reference=references.table(file)).definition

    assert definition("0,0\n1,1\n2,5\n") == definition("t;y\n0;0\n1;1\n2;5,0\n")
    assert definition("0,0\n1,1\n2,5\n") != definition("0,0\n1,1\n2,5.001\n")
