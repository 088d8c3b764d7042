import numpy as np
import pytest
from scipy.io import savemat

from benchmark._logs import reading
from envs.sheets import bulk

SAVERS = {".mat": savemat, ".npz": lambda file, arrays: np.savez(file, **arrays)}


def read(file, scenario, *texts):
    log = reading.read_log(file, scenario, reading.parse_map(texts, scenario))
    return np.column_stack([log.time, log.states, [*log.inputs[:, 0], np.nan]])


def same(values, log):
    expected = log.to_numpy().copy()
    expected[-1, -1] = np.nan
    return np.array_equal(values, expected, equal_nan=True)


@pytest.mark.parametrize("suffix", SAVERS)
def test_arrays_by_name_or_whole_and_either_way_round(cart, swing, tmp_path, suffix):
    log, file = swing(), tmp_path / f"log{suffix}"
    t, x, u = (log[names].to_numpy() for names in (["time"], ["place", "speed"], ["force"]))
    for arrays, *texts in (
        [
            {name: log[name].to_numpy() for name in log}
            | {"notes": np.array({"a": 1} if suffix == ".npz" else "")}
        ],
        [{"t": t, "x": x, "u": u}],
        [{"t": t.T, "x": x.T, "u": u.T[:, :-1]}],
        [{"clock": t, "xout": x, "U": u}, "time=clock", "x=xout"],
    ):
        SAVERS[suffix](file, arrays)
        assert same(read(file, cart, *texts), log)


def test_a_struct_s_fields(cart, swing, tmp_path):
    savemat(tmp_path / "log.mat", {"trial": {name: swing()[name].to_numpy() for name in swing()}})
    assert same(read(tmp_path / "log.mat", cart), swing())


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": np.zeros((30, 3))}, r"x has shape \(30, 3\)"),
        ({"x": np.zeros((29, 2))}, "there are 30 times"),
        ({"x": np.zeros((30, 2), complex)}, "real numbers"),
        ({"place": np.zeros(30, object), "speed": np.zeros(30)}, "real numbers"),
    ],
)
def test_a_wrong_array_is_refused(cart, tmp_path, arrays, message):
    np.savez(tmp_path / "log.npz", t=np.arange(30), **arrays)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "log.npz", cart)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.mat", b"MATLAB 7.3 MAT-file" + bytes(600), "-v7"),
        ("a.mat", b"time,place", "cannot read"),
        ("a.npz", b"", "cannot read"),
        ("a.csv", b"", "no rows of numbers"),
        ("a.csv", b"t,place,speed\ns,deg,m/s\n0,0,1\n1,1,1\n", "place is in deg"),
    ],
)
def test_an_unfit_file_is_refused(score, tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        score(tmp_path / name)


@pytest.mark.parametrize("first_part", [500, bulk.FIRST_PART])
@pytest.mark.parametrize(
    "how",
    [
        {},
        {"sep": ";", "decimal": ",", "encoding": "utf-16", "lineterminator": "\r\n"},
        {"sep": "\t", "quoting": 1},
        {"sep": " ", "index": False},
        {"lineterminator": "\n\n"},
    ],
)
@pytest.mark.slow
def test_a_long_table_reads_as_a_short_one(cart, swing, tmp_path, monkeypatch, how, first_part):
    monkeypatch.setattr(bulk, "FIRST_PART", first_part)
    log, file = swing(), tmp_path / "log.csv"
    log.assign(mode="auto").rename(columns={"place": "encoder"}).to_csv(file, **how)
    assert same(read(file, cart, "place=encoder"), log)
    log.loc[100, "time"] = 0
    log.to_csv(file, **how)
    with pytest.raises(ValueError, match=f"line {203 if how.get('lineterminator') == chr(10) * 2 else 102}:"):
        read(file, cart)


def test_no_column_is_taken_for_another(cart, swing, tmp_path, monkeypatch):
    file = tmp_path / "log.csv"
    swing().to_csv(file, index=False)
    with pytest.raises(ValueError, match="both place and speed"):
        read(file, cart, "place=speed")
    with pytest.raises(ValueError, match="Did you mean 'force'"):
        read(file, cart, "force=forse")
    swing().set_axis(["time", "q[1]", "q[2]", "force"], axis=1).to_csv(file, index=False)
    with pytest.raises(ValueError, match=r"unknown column 'q\[0\]'"):
        read(file, cart, "place=q[0]", "speed=q[1]")
    monkeypatch.setattr(reading, "MAX_ROWS", 100)
    with pytest.raises(ValueError, match="127 rows, and the limit is 100"):
        read(file, cart)
