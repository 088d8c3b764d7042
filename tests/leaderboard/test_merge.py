import gzip

import numpy as np
import pytest

from benchmark.cli import main
from envs.scenarios import in_force
from leaderboard import results
from leaderboard.statistics.merge import find_files, merge


def merged(*folders, **options):
    return merge(find_files(folders), **options)


def test_folders_join_with_their_machines_commands_and_scenarios(tmp_path, row, folder):
    for name in "ab":
        folder(tmp_path / name, [row(controller=name, machine=name)])
        record = {
            "machines": {name: {}},
            "packages": {"numpy": name},
            "commands": [name],
            "scenarios": {name: name},
        }
        results.write_run(record, tmp_path / name)
    both = merged(tmp_path)
    assert both.frame.controller.tolist() == both.run["commands"] == ["a", "b"]
    assert set(both.run["machines"]) == set(both.run["scenarios"]) == {"a", "b"}
    assert both.run["packages"] == {"numpy": "a, b"}
    assert both.folder_of(1) == tmp_path / "b"


def test_the_same_episode_counts_once(tmp_path, row, folder):
    first = folder(tmp_path / "a", [row(J_e=1 / 3)])
    again = folder(tmp_path / "b", [row(J_e=0.333333333, compute_s=9.0), row(seed=1)])
    with pytest.warns(UserWarning, match="1 duplicate episode"):
        assert merged(first, again, first).frame.seed.tolist() == [0, 1]


@pytest.mark.parametrize("change", [{"J_e": 1.2}, {"violations": 1}, {"status": "error"}])
def test_two_results_for_one_episode_name_both_lines(tmp_path, row, folder, change):
    folders = folder(tmp_path / "a", [row()]), folder(tmp_path / "b", [row(seed=1), row(**change)])
    with pytest.raises(
        ValueError, match=r"b.episodes\.csv, line 3: .* duplicate of .*a.episodes\.csv, line 2"
    ):
        merged(*folders)
    with pytest.warns(UserWarning, match="1 with another result"):
        assert merged(*folders, prefer_first=True).sources.tolist() == [0, 1]


def test_mixed_environment_versions_are_refused(tmp_path, row, folder):
    newer = folder(tmp_path / "b", [row(controller="b", env_id="SafeTrack/Mechanical-v1")])
    with pytest.raises(ValueError, match=r"line 2: .*Mechanical-v1, but on SafeTrack/Mechanical-v0"):
        merged(folder(tmp_path / "a", [row()]), newer)


def test_an_unfinished_run_is_pointed_out(tmp_path, row, folder):
    (folder(tmp_path, [row()]) / "pending.jsonl").write_text("{}\n")
    with pytest.warns(UserWarning, match="has not finished"):
        merged(tmp_path)


def test_no_results_is_an_error(tmp_path, folder):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        merged(tmp_path)
    with pytest.raises(ValueError, match="no episodes"):
        merged(folder(tmp_path, []))


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize(
    ("one", "other", "expected"),
    [
        ("a", "b", "ab"),
        ("ab", "ba", "ab"),
        ("a", "bac", "abc"),
        ("a c", "abc", "abc"),
        ("a", "b c", "ab c"),
    ],
)
def test_a_log_is_known_by_its_contents_and_not_by_its_number(tmp_path, row, folder, one, other, expected):
    """A letter is a log, its place is its number, and a space is one that was deleted."""
    for name, logs in (("1", one), ("2", other)):
        rows = [
            row(suite="log", episode=n, draw=log, J_e=ord(log)) for n, log in enumerate(logs) if log != " "
        ]
        folder(tmp_path / name, rows)
    frame = merged(tmp_path).frame.sort_values("episode")
    assert list(zip(frame.episode, frame.draw, strict=True)) == [
        x for x in enumerate(expected) if x[1] != " "
    ]


def test_one_log_with_two_results_is_refused(tmp_path, row, folder):
    folder(tmp_path / "a", [row(suite="log", draw="x")])
    folder(tmp_path / "b", [row(suite="log", draw="y"), row(suite="log", draw="x", episode=1, J_e=0.1)])
    with pytest.raises(ValueError, match=r"line 3: .* duplicate of .* line 2, with another result"):
        merged(tmp_path)


@pytest.mark.slow
def test_logs_of_two_days_merge_into_a_folder_that_verifies(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    header = ",".join(["time", *(label.name for label in in_force("cruise").state_labels)])
    for day, drift in (("monday", 0.0), ("friday", 0.1)):
        t = np.linspace(0, 30, 601)[:, None]
        samples = np.hstack([t, in_force("cruise").x0 + drift * np.sin(t)])
        np.savetxt(f"{day}.csv", samples, delimiter=",", header=header, comments="")
        assert main(["score", f"{day}.csv", "-s", "cruise", "--name", "rig", "--out", day]) == 0
    assert main(["leaderboard", "monday", "friday", "--out", "both/site"]) == 0
    assert results.read_episodes("both/site").episode.tolist() == [0, 1]
    assert main(["verify", "both/site", "--jobs", "1"]) == 0
    (tmp_path / "friday.csv").write_text("edited")
    assert main(["verify", "both/site", "--jobs", "1"]) == 1
    assert "friday.csv has changed" in capsys.readouterr().out


def test_compressed_rows_are_found_and_read_wherever_plain_ones_are(tmp_path, row, folder):
    plain = folder(tmp_path / "a", [row(), row(controller="sdre")]) / "episodes.csv"
    rows, packed = results.read_episodes(plain), plain.with_name("episodes.csv.gz")
    packed.write_bytes(gzip.compress(plain.read_bytes()))
    plain.unlink()
    assert results.read_episodes(packed).equals(rows) and results.read_episodes(packed.parent).equals(rows)
    assert find_files([tmp_path]) == find_files([packed.parent]) == [packed]
    folder(packed.parent, [row(controller="nmpc")])
    assert len(merge(find_files([tmp_path])).frame) == 3
    packed.write_bytes(packed.read_bytes()[:-20])
    with pytest.raises(ValueError, match=r"episodes\.csv\.gz cannot be unpacked"):
        results.read_episodes(packed)
