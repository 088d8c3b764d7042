import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import controllers
from controllers.text import ControllerText, parse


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
    ],
)
def test_reading(text, expected):
    assert parse(text) == ControllerText(*expected)


VALUES = st.one_of(
    st.integers(), st.floats(allow_nan=False, allow_infinity=False), st.booleans(), st.text(max_size=8)
)


VALUES |= st.sampled_from(["+shield", "a+shield[k=1", "]+shield[k=1]"])
PARAMETERS = st.dictionaries(st.sampled_from(["a", "q_z", "K1"]), VALUES | st.tuples(VALUES, VALUES))


@pytest.mark.slow
@settings(derandomize=True, deadline=None)
@given(
    st.sampled_from(["mine.py:Mine", "bob's [2]/a+shield/mine.py:Mine"]),
    PARAMETERS,
    st.dictionaries(st.just("shield"), PARAMETERS),
)
def test_what_is_written_reads_back(target, parameters, wrappers):
    text = ControllerText(target, parameters, wrappers=wrappers)
    assert parse(str(text)) == text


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
        ("sdre+shield[0.01]", "write key=value"),
        ("sdre+shield[backup=missing.py:brake]", "no file 'missing.py'"),
        ("sdre+shield[backup=3]", "as in path/file.py:Name"),
        ("sdre+shield+shield", "may come once"),
        ("nmpc-tuned[horizn=3]", "Did you mean 'horizon'"),
        ("missing.py:Mine", "no file 'missing.py'"),
        ("missing.py", "as in path/file.py:Name"),
        ("math:pi", "not a controller"),
    ],
)
def test_a_mistake_is_named(text, message):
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
