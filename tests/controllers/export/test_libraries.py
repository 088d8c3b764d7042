"""An export builds against C libraries that declare more than the standard does, or less."""

import os
import re
import shutil
import subprocess

import casadi as ca
import numpy as np
import pytest
from scipy import special

import controllers
from controllers.export import export
from controllers.ssdre import SDRE

pytestmark = pytest.mark.slow
NOT_ON_AVR = {
    "expm1": np.expm1,
    "log1p": np.log1p,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "erf": special.erf,
}


@pytest.fixture(scope="module")
def uses_them_all(cart):
    def dynamics(x, u):
        terms = [getattr(ca, name)(x[0] / 9 + 2 * (name == "acosh")) for name in NOT_ON_AVR]
        return [x[1], u[0] + sum(terms) + ca.remainder(x[0], 7) + ca.sign(x[0] + 5) * x[0] ** 2]

    return SDRE(cart(dynamics=dynamics), rehearsal=False)


@pytest.mark.parametrize("text", ["ssdre", None])
def test_it_links_for_an_avr(text, uses_them_all, tmp_path):
    if not shutil.which("avr-gcc"):
        report = pytest.fail if os.environ.get("SAFETRACK_REQUIRE_AVR") else pytest.skip
        report("the export was not built for an AVR: gcc-avr and avr-libc are not installed")
    export(controllers.make(text, "mechanical") if text else uses_them_all, tmp_path)
    (tmp_path / "main.c").write_text("int main(void) { return 0; }\n")
    command = ["avr-gcc", "-mmcu=atmega2560", "-std=c99", "-Os", "-Wall", "-Wextra", "-Werror"]
    done = subprocess.run(
        [*command, "controller.c", "main.c", "-lm"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_what_stands_in_on_an_avr_is_as_exact_as_a_float(printed, uses_them_all, tmp_path):
    export(uses_them_all, tmp_path)
    sizes = np.float32([0, 1e-30, 1e-8, 1e-4, 0.3, 0.999, 1, 1.001, 2.5, 3, 3.9, 5, 80, 5e3, 1e30])
    x = np.float64([*sizes, *-sizes])
    calls = [*(f"{name}f(x[k])" for name in NOT_ON_AVR), "remainderf(x[k], -2)"]
    rows = printed(f"""
        #include <math.h>
        #include <stdio.h>
        #define __AVR__
        #include "controller.c"
        #if !({" && ".join(f"defined {call.partition('(')[0]}" for call in calls)})
        #error "these are the library's"
        #endif
        int main(void) {{
            const float x[] = {{{", ".join(f"{value}f" for value in x)}}};
            for (int k = 0; k < {len(x)}; k++)
                printf("{"%.9g " * len(calls)}\\n", {", ".join(f"(double){call}" for call in calls)});
        }}""")
    with np.errstate(all="ignore"):
        expected = [*(function(x) for function in NOT_ON_AVR.values()), x + 2 * np.round(x / -2)]
    np.testing.assert_allclose(np.transpose(rows), expected, rtol=2e-6)


@pytest.mark.parametrize("text", ["ssdre", "ppo-lag"])
def test_every_name_that_it_defines_has_its_prefix(compilers, text, tmp_path):
    source = export(controllers.make(text, "mechanical"), tmp_path)[1]
    code = re.sub(r"/\*.*?\*/|#.*?\n", " ", source.read_text(), flags=re.DOTALL)
    # A math.h that declares every other word. Locals may hide these, but nothing else may be called so.
    words = set(re.findall(r"\b(?!ctl_|controller_)[a-z_]\w*", code, re.IGNORECASE))
    keywords = "static const volatile void int long float enum typedef if else for return break continue"
    words -= {*keywords.split(), "INFINITY", "NAN", *re.findall(r"\b(\w+f)\(", code)}
    assert {"obs", "state"} <= words
    (tmp_path / "more.h").write_text("".join(f"extern char {word}[3];\n" for word in words))
    command = ["cc", "-std=c99", "-fsyntax-only", "-include", tmp_path / "more.h", source]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
