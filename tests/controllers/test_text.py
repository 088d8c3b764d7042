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


@settings(derandomize=True, deadline=None)
@given(
    st.dictionaries(st.sampled_from(["a", "q_z", "K1"]), VALUES | st.tuples(VALUES, VALUES)), st.booleans()
)
def test_what_is_written_reads_back(parameters, shielded):
    text = ControllerText("mine.py:Mine", parameters, shielded)
    assert parse(str(text)) == text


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
