import pytest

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
