import copy
import pickle
import re
import shutil
import sys

import pytest

import benchmark
import controllers
from benchmark._running.planning.sources import files_of

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")

HEADER = """
#include "gains/speed.h"
typedef REAL controller_real;
typedef struct { char padding[3]; double steps; } controller_state;
"""
SOURCE = """
#include "controller.h"
controller_real step(void) { return SPEED; }  /* the C library has one of this name */
void controller_reset(controller_state *state) { state->steps = 0; }
int controller_act(controller_state *state, const controller_real *obs, controller_real *u) {
    state->steps++;
    BODY
}
"""
CONSTANT = "u[0] = step(); return state->steps <= 3;"


@pytest.fixture
def write(desk):
    def write(body=CONSTANT, real="float", folder="c", more=""):
        desk.write(f"{folder}/gains/speed.h", "#define SPEED -1.0\n" + more)
        desk.write(f"{folder}/controller.h", HEADER.replace("REAL", real))
        desk.write(f"{folder}/controller.c", SOURCE.replace("BODY", body))
        return f"{folder}/controller.c"

    return write


@pytest.mark.parametrize(("real", "third"), [("float", 0.3333333432674408), ("double", 1 / 3)])
def test_it_computes_in_its_own_precision(write, line, real, third):
    file = write("u[0] = obs[0] - obs[1]; return 0;", real, folder="-a b; $(touch x) 'é'[1]")
    assert controllers.make(file, line).act([1 / 3, 0]).tolist() == [third]


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["-std=c99 -pedantic -Wall -Wconversion -Werror", "-ffast-math", "-Ofast"])
def test_the_users_flags_reach_only_the_controller(write, line, monkeypatch, flags):
    monkeypatch.setenv("CC", f"cc {flags}")
    assert controllers.make(write("u[0] = obs[0]; return 0;"), line).act([2, 0]).tolist() == [2]
    with pytest.raises(ValueError, match="wrote more than"):
        controllers.make(write("u[0] = u[1] = obs[0]; return 0;"), line).act([2, 0])
    assert sys.float_info.min / 2 > 0


def test_copies_carry_on_alone_and_reset_starts_again(write, line, desk):
    original = controllers.make(write("u[0] = state->steps; return 1;"), line)
    original.act([0, 0])
    twins = [copy.copy(original), copy.deepcopy(original), pickle.loads(pickle.dumps(original))]
    assert [(each.act([0, 0])[0], each.solver_failures) for each in (*twins, original)] == [(2, 2)] * 4
    original.reset()
    assert (original.act([0, 0])[0], original.solver_failures) == (1, 1)


@pytest.mark.slow
def test_it_is_scored_and_an_edit_to_a_header_runs_it_again(write, desk, monkeypatch):
    file = write()
    shutil.move("c/gains", desk.write("inc #1/other.h", "").parent)
    monkeypatch.setenv("CC", "cc -isystem 'inc #1'")
    assert desk.run(file).code == 0
    assert desk.rows().J_e[0] == pytest.approx(0.18) and desk.rows().solver_failures[0] == 3
    desk.edit("inc #1/gains/speed.h", "-1.0", "-2.0")
    assert desk.run(file).code == 0
    assert desk.rows().J_e[0] == pytest.approx(0.16)


def test_the_flags_of_the_compiler_are_part_of_the_fingerprint(write, monkeypatch):
    file, digests = write(), set()
    for command in ("cc", "cc -DGAIN=1", "cc -DGAIN=2"):
        monkeypatch.setenv("CC", command)
        digests.add(files_of(file).finish().digest())
    assert len(digests) == 3


@pytest.mark.slow
def test_the_shield_makes_it_safe(write, line):
    file = write("u[0] = 3; return 0;")
    assert benchmark.play(line, file).metrics.violations > 0
    assert benchmark.play(line, f"{file}+shield").metrics.violations == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"body": "u[0] = gian; return 0;"}, r"(?s)cannot compile .*controller\.c:\d+.*gian"),
        ({"body": "int elsewhere(void); return elsewhere();"}, "elsewhere"),
        ({"real": "int"}, "must be float or double"),
        ({"body": "u[0] = u[1] = 0; return 0;"}, r"wrote more than the 1 input"),
        ({"body": "return 0;"}, "bad input"),
        ({"body": "u[0] = obs[2]; return 0;"}, "bad input"),
        ({"more": "#define CONTROLLER_OBS_SIZE 6"}, r"is for 6 observation\(s\), and line has 2"),
        ({"more": "#define CONTROLLER_INPUT_SIZE 2"}, r"is for 2 input\(s\), and line has 1"),
    ],
)
def test_a_mistake_is_named(write, line, change, message):
    with pytest.raises(ValueError, match=message):
        benchmark.play(line, write(**change))


def test_a_missing_function_file_or_compiler_is_named(write, line, desk, monkeypatch):
    file = write()
    desk.edit(file, "controller_reset", "reset")
    with pytest.raises(ValueError, match=r"is not a controller\. It must define.*says.*controller_reset"):
        controllers.make(file, line)
    with pytest.raises(ValueError, match="there is no file"):
        controllers.make("absent.c", line)
    monkeypatch.setenv("CC", "absent-cc -O3")
    with pytest.raises(ValueError, match="CC is 'absent-cc -O3'"):
        controllers.make(file, line)
    monkeypatch.delenv("CC")
    monkeypatch.setenv("PATH", str(desk.folder))
    with pytest.raises(ValueError, match="found no C compiler"):
        controllers.make(file, line)


@pytest.mark.slow
def test_a_crash_costs_one_row_and_is_named(write, desk):
    answer = desk.run(write("u[0] = *(volatile float *)0; return 0;"))
    assert answer.code == 1 and "the C controller crashed in controller_act" in answer.err
    assert desk.rows().status[0] == "crashed" and "SIGSEGV" in desk.rows().message[0]


@pytest.mark.slow
def test_the_page_s_example_keeps_the_contract(desk, doc_blocks, repo):
    shutil.copytree(repo / "examples", desk.folder / "examples")
    desk.write("controller.c", doc_blocks("docs/c-controllers.md", "c")[0])
    command = re.search(r"python -m benchmark (check .*)", doc_blocks("docs/c-controllers.md", "sh")[0])[1]
    assert "keeps the contract" in desk.cli(*command.split()).out
