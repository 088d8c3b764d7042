import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import controllers
from controllers.text import ControllerText, parse
from envs.utils.grammar import Part


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("cbf-qp", ("cbf-qp", {}, False)),
        (" nmpc[] ", ("nmpc", {}, False)),
        (
            "ssdre[barriers=each, q_z=(100,10)]+shield",
            ("ssdre", {"barriers": "each", "q_z": (100, 10)}, True),
        ),
        (
            "a[1]/mine.py:Mine[k=[1,2],s='a,b]',on=true]",
            ("a[1]/mine.py:Mine", {"k": [1, 2], "s": "a,b]", "on": True}, False),
        ),
        (r"C:\work\mine.py:Mine[data=runs/a.txt]", (r"C:\work\mine.py:Mine", {"data": "runs/a.txt"}, False)),
        ("runs/model[2].zip", ("runs/model[2].zip", {}, False)),
        ("x[k=2*3]", ("x", {"k": "2*3"}, False)),
        ("c++/ctl.c", ("c++/ctl.c", {}, False)),
        ("runs/lr=1e+3/policy.npz+shield", ("runs/lr=1e+3/policy.npz", {}, True)),
        ("ssdre[q_z=1]+shield/controller.c+shield", ("ssdre[q_z=1]+shield/controller.c", {}, True)),
        ("a + b/mine.py:Mine[k=1e+3]", ("a + b/mine.py:Mine", {"k": 1000}, False)),
        ("a[/mine.py:Mine+shield", ("a[/mine.py:Mine", {}, True)),
    ],
)
def test_reading(text, expected):
    assert parse(text) == ControllerText(*expected)


def test_a_plus_in_the_path_of_a_file_that_exists_splits_nothing(tmp_path):
    text = "sdre+shield/mine.py:Mine"
    (tmp_path / "sdre+shield").mkdir()
    assert list(parse(text, tmp_path).wrappers) == ["shield/mine.py:Mine"]
    (tmp_path / "sdre+shield/mine.py").touch()
    assert parse(text, tmp_path) == ControllerText(text)


def test_the_constructor_and_replace_switch_the_shield():
    text = ControllerText("sdre", wrappers={"adapt": {}, "shield": {"backoff": 0.1}})
    assert text.shielded and text.wrappers["shield"] == {"backoff": 0.1}
    assert str(dataclasses.replace(text, shielded=False)) == "sdre+adapt"
    assert str(dataclasses.replace(text, wrappers={}, shielded=True)) == "sdre+shield"
    assert (
        str(dataclasses.replace(text, parameters={"gamma": 2})) == "sdre[gamma=2]+adapt+shield[backoff=0.1]"
    )


VALUES = st.one_of(
    st.integers(), st.floats(allow_nan=False, allow_infinity=False), st.booleans(), st.text(max_size=8)
)


VALUES |= st.sampled_from(["+shield", "a+shield[k=1", "]+shield[k=1]"])
PARAMETERS = st.dictionaries(st.sampled_from(["a", "q_z", "K1"]), VALUES | st.tuples(VALUES, VALUES))


OWN = ["mine.py:Mine", "bob's [2]/a+shield/mine.py:Mine", "a+b/mine.py:Mine", "package.module:Mine"]


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.sampled_from(["sdre", "c++/ctl.c", *OWN]),
    PARAMETERS,
    st.lists(st.builds(Part, st.sampled_from(["shield", "adapt", *OWN]), PARAMETERS), max_size=3),
)
def test_what_is_written_reads_back(target, parameters, stack):
    text = ControllerText(target, parameters, stack=stack)
    assert parse(str(text)) == text


ARITHMETIC = """
from collections.abc import Callable
from controllers import Wrapper

class One:
    def __init__(self, s, u=1.0): self.u = u
    def act(self, obs): return [self.u]

class Affine(Wrapper):
    def __init__(self, controller, scenario, times=1, plus=0, then: Callable = float):
        super().__init__(controller, scenario)
        self.map = lambda u: then(times * u + plus)
    def act(self, obs): return [self.map(self.controller.act(obs)[0])]

def square(u): return u * u
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(ARITHMETIC)


def test_wrappers_apply_in_the_order_written_and_may_repeat(own, cart):
    double, add = "+own.py:Affine[times=2]", "+own.py:Affine[plus=3]"
    squared = "+own.py:Affine[then=own.py:square]"
    for stack, u in ((double + add, 5), (add + double, 8), (double + double + add + squared, 49)):
        assert controllers.make("own.py:One" + stack, cart()).act(np.zeros(3)) == [u]


@pytest.mark.slow
def test_the_shield_takes_its_parameters_from_the_text(cart, run, tmp_path):
    (tmp_path / "mine.py").write_text("def brake(x): return [-2 * x[1]]")
    scenario = cart(duration=3.0)
    plain, wide, gentle = (
        run(scenario, f"sdre+shield[{given}]").states
        for given in ("", "backoff=0.1", f"backup={str(tmp_path / 'mine.py:brake')!r}")
    )
    assert 1 - wide[:, 0].max() == pytest.approx(0.1 * scenario.scales.margin[0], rel=0.3)
    assert gentle[:, 1].max() < 0.9 * plain[:, 1].max()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "1 to 2000 characters"),
        ("ssdr", "Did you mean 'ssdre'"),
        ("ssdre[qz=1]", "Did you mean 'q_z'"),
        ("ssdre[q_z=1", "write parameters as"),
        ("ssdre[100]", "write parameters as"),
        ("ssdre[q_z=1,q_z=2]", "given twice"),
        ("ssdre[q_z=abs(-1)]", "a literal or a bare word"),
        ("sdre+shield[backof=1]", "Did you mean 'backoff'"),
        ("sdre+shield[0.01]", "write parameters as"),
        ("sdre+sheild", "unknown wrapper 'sheild'. Did you mean 'shield'"),
        ("sdre+sheild+own.py:Affine", "Did you mean 'shield'"),
        ("sdr+own.py:Affine", "Did you mean 'sdre'"),
        ("sdre+", "unknown wrapper ''"),
        ("shield", "shield is a wrapper"),
        ("own.py:Affine", "is a wrapper"),
        ("sdre+nmpc", "nmpc is a controller"),
        ("sdre+own.py:One", "is a controller"),
        ("sdre+controllers.ssdre:SDRE", "is a controller"),
        ("sdre+policy.npz", "cannot be a wrapper"),
        ("sdre+own.py:Affine[time=2]", "Did you mean 'times'"),
        ("sdre+shield[backup=missing.py:brake]", "no file 'missing.py'"),
        ("sdre+shield[backup=3]", "as in path/file.py:Name"),
        ("nmpc-tuned[horizn=3]", "Did you mean 'horizon'"),
        ("missing.py:Mine", "no file 'missing.py'"),
        ("missing.py", "as in path/file.py:Name"),
        ("math:pi", "not a controller"),
    ],
)
def test_a_mistake_is_named(own, text, message):
    with pytest.raises(ValueError, match=message):
        controllers.make(text, "mechanical")


def test_an_edited_file_is_read_again_and_its_errors_show_the_line(tmp_path):
    file = tmp_path / "mine.py"
    for value in (1, 2):
        file.write_text(
            f"class Mine:\n def __init__(s, scenario, k): s.k = k\n def act(s, obs): return {value} * s.k"
        )
        assert controllers.make(f"{file}:Mine[k=5]", "mechanical").act(None) == 5 * value
    file.write_text("import math\nimport no_such_thing\n")
    with pytest.raises(ValueError, match=r"mine\.py, line 2: import no_such_thing"):
        controllers.make(f"{file}:Mine", "mechanical")
