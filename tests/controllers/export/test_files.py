"""The text of an export, the reference that it gives, and what is refused."""

import errno
import os
import re
import shutil
import subprocess
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import controllers
from benchmark.cli import main
from benchmark.episode import Rollout
from controllers.export import export
from controllers.export._equations import Printer
from controllers.export._syntax import PRECISIONS
from controllers.ssdre import SDRE, SSDRE
from envs import references

ADVANCE = """
#include <stdio.h>
#include "controller.c"
int main(void) {
    static controller_real obs[CONTROLLER_OBS_SIZE], target[CONTROLLER_OUTPUT_SIZE];
    controller_reference reference;
    controller_reference_reset(&reference);
    for (long k = 0; k <= STEPS; k++) controller_reference_next(&reference, obs);
    controller_target(obs, target);
    for (int i = 0; i < CONTROLLER_OUTPUT_SIZE; i++) printf("%.17g ", (double)target[i]);
    return 0;
}
"""
CHANGES = """
#include <stdio.h>
#include "controller.c"
int main(void) {
    static controller_real obs[CONTROLLER_OBS_SIZE], target, before;
    controller_reference reference;
    controller_reference_reset(&reference);
    for (long k = 0; k <= STEPS; k++, before = target) {
        controller_reference_next(&reference, obs);
        controller_target(obs, &target);
        if (target != before) printf("%ld ", k);
    }
    return 0;
}
"""


def test_every_operation_means_what_it_does_in_casadi(printed):
    x = ca.SX.sym("x", 3)
    a, b, c = x.elements()
    names = (
        "exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh atanh erf sqrt fabs floor ceil"
    )
    values = [getattr(ca, name)(a) for name in names.split()] + [ca.acosh(2 + a), ca.sign(b), a**c, a**0.3]
    names = "atan2 hypot fmod remainder fmin fmax copysign logic_and logic_or"
    values += [getattr(ca, name)(c, b) for name in names.split()]
    values += [
        a - (b - c),
        a / (b * c),
        a / (b / c),
        -(a + b) * c,
        a - -3 * b,
        1 / (a + c),
        2 * (a - b),
        b**2,
    ]
    values += [(a < b) / ((b <= c) + (a != c)), ca.logic_not(a == b) - 2, ca.if_else(a * b, c, a) * c]
    values += [ca.logic_and(a < c, ca.logic_or(b < a, c < b)), ca.fmin(ca.inf, a), ca.fmax(-ca.inf * c, b)]
    values = ca.vertcat(*values)
    body = Printer(PRECISIONS["double"]).body({"x": x}, {"y": values})
    [row] = printed(f"""
        #include <math.h>
        #include <stdio.h>
        typedef double real;
        #define square(x) ((x) * (x))
        #define sign(x) (((x) > 0) - ((x) < 0))
        int main(void) {{
            real x[] = {{0.3, -1.7, 2.9}}, y[{values.numel()}];
            {body}
            for (int i = 0; i < {values.numel()}; i++) printf("%.17g ", y[i]);
        }}""")
    assert row == pytest.approx(ca.Function("f", [x], [values])([0.3, -1.7, 2.9]).full().ravel(), rel=1e-13)


@pytest.mark.slow
def test_the_reference_advances_as_the_simulators_does(printed, tmp_path):
    controller = controllers.make("sdre", "mechanical")
    scenario = controller.scenario
    export(controller, tmp_path)
    last = scenario.split(Rollout(scenario).run(controller).states[-1])[1]
    assert printed(ADVANCE.replace("STEPS", str(scenario.steps)))[0] == pytest.approx(last, abs=1e-5)


@pytest.mark.slow
def test_a_clock_does_not_drift_and_a_fast_reference_is_followed(printed, cart, tmp_path):
    scenario = cart(
        reference_dynamics=lambda v: [60 * v[1], -60 * v[0], 1],
        reference_output=lambda v: v[::2],
        output=lambda x: x,
        v0=[0, 1, 0],
    )
    export(SDRE(scenario, rehearsal=False), tmp_path)
    assert printed(ADVANCE.replace("STEPS", "500"))[0] == pytest.approx([np.sin(300), 5], abs=1e-4)
    assert printed(ADVANCE.replace("STEPS", "100000"))[0][1] == pytest.approx(1000, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize(
    ("dt", "gaps"),
    [
        (0.003, np.random.default_rng(0).integers(1, 20_000, 200)),
        (0.01, [80_000] * 100),  # most of a day, by when a float barely tells two periods apart
        (0.1, [13, 6, 2]),  # the last is on the edge of a bucket of the table
    ],
)
def test_a_step_of_the_reference_comes_in_its_period(printed, cart, tmp_path, dt, gaps, precision):
    due = np.cumsum([0, *gaps])
    stairs = references.steps(due * dt, np.arange(len(due)))
    scenario = cart(
        reference=stairs, reference_dynamics=None, reference_output=None, v0=None, dt=dt, duration=300 * dt
    )
    export(SDRE(scenario, rehearsal=False), tmp_path, precision=precision)
    assert printed(CHANGES.replace("STEPS", str(due[-1] + 9)))[0] == due[1:].tolist()


@pytest.mark.slow
def test_names_stay_text_and_nothing_is_global(in_c, cart, tmp_path):
    scenario = cart(
        name="cart",
        states=["θ */ int stray; /* [°]", "θ */ int stray; /*_ [m/s]"],
        inputs=["力 [N]"],
        outputs=["ends in \\"],
        constraints={"what??/": lambda x: 1 - x[0], "a*\\\n/ int stray; {{ 6 * 7 }}": lambda x: 9 + x[0]},
    )
    in_c(SSDRE(scenario, rehearsal=False), name="/*/ \x00\u202e\r#error\n")
    header = (tmp_path / "single/controller.h").read_text(encoding="utf-8")
    for fact in (
        "[°]",
        "力 [N], from -10 to 10",
        "{{ 6 * 7 }}",
        "NO SHIELD",
        "CONTROLLER_PERIOD 0.01f /* s */",
    ):
        assert fact in header
    code = re.sub(r"/\*.*?\*/", "", header, flags=re.DOTALL)
    assert code.isascii()
    assert "stray" not in code
    source = (tmp_path / "single/controller.c").read_text(encoding="utf-8")
    assert re.findall("#include (.*)", header + source) == ['"controller.h"', "<math.h>"]
    if shutil.which("nm"):
        symbols = subprocess.run(["nm", tmp_path / "cc.o"], capture_output=True, text=True, check=True).stdout
        assert "controller_act" in symbols
        assert not re.search(r" [bBdDC] [A-Za-z_]|alloc", symbols)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("nmpc", "quadratic program"),
        ("cbf-qp-tuned", "quadratic program"),
        ("ssdre+adapt+shield", "+adapt cannot be exported"),
        ("ssdre+shield+shield", "only one"),
        ("{repo}/examples/pid.py:PID", "its step is code"),
    ],
)
def test_refusals_give_the_reason(text, reason, repo, tmp_path, capsys):
    scenario = f"{repo}/examples/pendulum.py:pendulum"
    assert main(["export", "-s", scenario, "-c", text.format(repo=repo), "--out", str(tmp_path / "out")]) == 2
    assert reason in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_subclass_is_not_exported_as_its_parent(tmp_path):
    class Gentle(SDRE):
        def act(self, obs):
            return super().act(obs) / 2

    with pytest.raises(controllers.Unsupported, match="this Gentle cannot be exported"):
        export(Gentle(controllers.make("sdre", "mechanical").scenario), tmp_path)


@pytest.mark.parametrize("number", [1e-45, -1e40])
def test_a_constant_that_a_float_cannot_hold_is_refused(number):
    assert float(PRECISIONS["double"].number(number)) == number
    with pytest.raises(controllers.Unsupported, match="Export in double precision"):
        PRECISIONS["single"].number(number)


def test_an_export_replaces_its_own_files_but_not_edited_ones(tmp_path, capsys):
    command = ["export", "-s", "mechanical", "-c", "sdre[gamma=0.7]", "--out", str(tmp_path)]
    source, header = tmp_path / "controller.c", tmp_path / "controller.h"
    assert main(command) == main([*command, "--precision", "double"]) == 0
    source.write_text(edited := source.read_text().replace("0.7", "0.8"))
    assert main(command) == 2
    assert "edited by hand" in capsys.readouterr().err
    assert source.read_text() == edited
    assert "typedef double controller_real;" in header.read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("owner", "step"), [(Path, "write_text"), (os, "replace")])
@pytest.mark.parametrize("exported_before", [True, False])
def test_if_the_second_file_fails_the_folder_is_as_it_was(
    cart, tmp_path, monkeypatch, owner, step, exported_before
):
    controller, works, calls = SDRE(cart(), rehearsal=False), getattr(owner, step), []
    before = {path: path.read_bytes() for path in (export(controller, tmp_path) if exported_before else [])}

    def fails_once(*arguments, **keywords):
        calls.append(arguments)
        if len(calls) == 2:
            raise OSError(errno.ENOSPC, "the disk is full")
        return works(*arguments, **keywords)

    monkeypatch.setattr(owner, step, fails_once)
    with pytest.raises(OSError, match=r"controller\.c: the disk is full"):
        export(controller, tmp_path, precision="double")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
