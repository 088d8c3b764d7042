"""Reference tables as rigs and planners write them. Most hold a ramp from 0 to 2 m in 4 s."""

import math
import subprocess
import sys
import warnings

import numpy as np
import pytest

from envs import Scenario, references
from envs.sheets import units
from envs.sheets.headings import Stated

MOTION_CAPTURE = """Format Version,1.23,Frame Rate,100.0,Total Frames,2,Length Units,Millimeters

,Type,Rigid Body,Rigid Body,Rigid Body
,Name,cart,cart,other
,ID,1,1,2
,,Rotation,Position,Position
Frame,Time (Seconds),X,X,X
0,0.0,0.5,0.0,7.0
400,4.0,0.5,2000.0,7.0
"""
FRAMES = (
    "Objects\n100\n,,cart,,post,\nFrame,Sub Frame,TX,TY,TX,TY\n,,mm,mm,mm\n0,0,0,5,9,9\n400,0,2000,5,9,9\n"
)


@pytest.fixture
def targets(tmp_path):
    """At the times 1 and 3, and the warnings."""

    def targets(text, scenario=None, **options):
        (file := tmp_path / "ramp.csv").write_text(text, encoding="utf-8")
        given = {"outputs": ["x [m]"], "duration": 4.0} | (scenario or {})
        with warnings.catch_warnings(record=True, action="always") as said:
            model = Scenario(
                name="slide",
                dynamics=lambda x, u: [u[0]],
                output=lambda x: x,
                reference=references.table(file, **options),
                **{"x0": [0], "u_min": [-5], "u_max": [5]} | given,
            ).model
        return [model.reference_output([t])[0] for t in (1, 3)], " ".join(str(w.message) for w in said)

    return targets


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "options", "told"),
    [
        ('# take 3 of 12\n# t x\n# a\n0 0\n# lost at 1.5 s, "found\n########\n4 2\n', {}, ""),
        ("// rig 2\nt,x\n# a\n# b, c, d\n# e\n0,0\n% 1,9\n4,2\n", {"columns": ["x"]}, ""),
        ("note,t,x\n#1,0,0\n# a remark\na,3,1.5\n#2,4,2\n", {"time": "t", "columns": ["x"]}, ""),
        ("Rate,100,Rows,2\nt,x\n0,0\n0,0\n4,2\n", {}, ""),
        (
            "t [ms],x [mm]\n0,0\n4000,2000\n",
            {},
            "time was converted from ms to s; x was converted from mm to m",
        ),
        ("2024-03-05 10:00:00\n0,0\n4,2\n", {}, ""),
        ("t_ms,x_mm\n0,0\n4000,2000\n", {}, "from mm"),
        ("t,x_cm\n0,0\n4,2\n", {}, "_cm may be no unit"),
        ("0,0\n4000,200\n", {"time": "column 0 [ms]", "columns": ["column 1 [cm]"]}, ""),
        ("# stamp x\n1305031102.25 0\n1305031106.25 2\n", {}, "from its first row"),
        ("%time,field.x\n1700000000000000000,0\n1700000004000000000,2\n", {}, "nanoseconds since 1970"),
        ("timestamp,x\n1000000,0\n5000000,2\n", {"time": "timestamp [us]"}, ""),
        ("when,x\n2024-03-31T01:59:58+01:00,0\n2024-03-31T03:00:02+02:00,2\n", {}, ""),
        ("t;x\n05.03.2024 09:59:58,5;0,0\n05.03.2024 10:00:02,5;2,0\n", {}, ""),
        ("t,x\n11:59:58 PM,0\n12:00:02 AM,2\n", {}, ""),
        (MOTION_CAPTURE, {"time": "time", "columns": ["cart Position X"]}, "from Millimeters to m"),
        (FRAMES, {"time": "Frame [100 Hz]", "columns": ["cart TX"]}, "from mm to m"),
        ("s_m,x\n0,0\n4,2\n", {"time": "s_m"}, ""),
    ],
)
def test_a_table_gives_its_ramp_and_says_what_was_done(targets, text, options, told):
    values, said = targets(text, **options)
    assert values == pytest.approx([0.5, 1.5]) and told in said and bool(told) == bool(said)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# s_m; x_m\n0; 0\n4; 2\n", "distance and no time.*time='s_m'"),
        (FRAMES, r"time='Frame \[120 Hz\]'"),
        ("timestamp,x\n83000000,0\n87000000,2\n", r"time='timestamp \[us\]'"),
        ("t,x\n05/03/2024 23:59:58,0\n06/03/2024 00:00:02,2\n", "line 3.*any order"),
        ("t,x\n09:58,0\n10:02,2\n", "hours and minutes, or"),
        ("t,x\n2024-03-05 10:00:00,0\n4,2\n", "line 3.*not written like the first"),
        ("t,x\n10:00:00,\n10:00:01,1\n10:00:04,2\n", "line 2"),
        ("t,x\nlost,0,1\n1,1\n4,2\n", "line 2"),
    ],
)
def test_what_could_mean_two_things_is_refused_with_the_remedy(targets, text, cause):
    with pytest.raises(ValueError, match=cause):
        targets(text)


def test_a_time_without_a_unit_that_far_outlasts_the_episode_gets_a_warning(targets):
    assert "time='t [ms]'" in targets("t,x\n0,0\n4000,2\n")[1]


def test_a_model_that_states_no_unit_of_time_may_be_in_the_tables(targets):
    values, said = targets("t [h],x\n0,0\n4,2\n")
    assert values == [0.5, 1.5] and "time_unit" in said
    assert targets("t [h],x\n0,0\n4,2\n", {"time_unit": "s"})[0] == pytest.approx([0.5 / 3600, 1.5 / 3600])
    assert targets("t [s],x\n0,0\n240,2\n", {"time_unit": "min"})[0] == pytest.approx([0.5, 1.5])


@pytest.mark.slow
def test_an_angle_that_is_rounded_past_half_a_turn_is_joined_but_a_whole_turn_is_kept(targets):
    dial = {"outputs": ["heading [rad]"], "angles": [0]}
    for text in ("t,a\n0,3.142\n2,-3.142\n3,-3.142\n4,-3\n", "t,a [deg]\n0,180\n2,-180\n3,-180\n4,-170\n"):
        assert targets(text, dial)[0] == pytest.approx([math.pi] * 2, abs=1e-3)
    assert targets(f"t,a\n0,0\n4,{math.tau}\n5,{math.tau}\n", dial)[0] == pytest.approx(
        [math.pi / 2, 1.5 * math.pi]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("theirs", "ours", "three"),
    [
        ("°F", "deg C", -29 / 1.8),
        ("C", "K", 276.15),
        ("°C/min", "K/s", 0.05),
        ("RPM", "rad/s", math.pi / 10),
        ("deg/sec", "rad/s", math.pi / 60),
        ("kph", "m/s", 3 / 3.6),
        ("g", "m/s²", 3 * 9.80665),
        ("cm/s2", "m/s^2", 0.03),
        ("mNm", "N·m", 0.003),
        ("mW", "MW", 3e-9),
        ("MM", "m", 0.003),
        ("L/min", "m3/h", 0.18),
        ("%", "-", 0.03),
        *[(theirs, ours, 3) for theirs, ours in (("M/S", "m/s"), ("ms-1", "m/s"), ("Nm", "N m"), ("-", "m"))],
    ],
)
def test_a_unit_is_converted_as_a_rig_means_it(theirs, ours, three):
    change = units.conversion("y", Stated(theirs), ours)
    assert change(np.array(3.0)) == pytest.approx(three, rel=1e-9)
    assert not change.doubt and bool(change.note) == (three != 3)


@pytest.mark.slow
def test_a_unit_that_could_be_of_several_sizes_is_never_converted():
    for theirs, ours in (
        ("%", "W"),
        ("gal", "L"),
        ("1/s", "rad/s"),
        ("dBm", "W"),
        ("m^9^9^9", "m"),
        ("EKF", "m"),
    ):
        change = units.conversion("y", Stated(theirs), ours)
        assert (change.scale, change.offset) == (1, 0) and (change.doubt or theirs[0] == "m")
    with pytest.raises(ValueError, match="Hz"):
        units.conversion("y", Stated("Hz"), "rad/s")


@pytest.mark.slow
def test_pint_is_left_alone_for_times_and_for_other_spellings():
    code = "units.conversion('v', units.Stated('metres/sec'), 'm/s'); assert 'pint' not in sys.modules"
    subprocess.run([sys.executable, "-c", f"import sys; from envs.sheets import units; {code}"], check=True)
