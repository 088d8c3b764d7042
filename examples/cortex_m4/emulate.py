"""Run an exported controller on an emulated Cortex-M4, on the observations of a whole episode.

    python examples/cortex_m4/emulate.py -s mechanical -c ssdre

It needs arm-none-eabi-gcc, newlib and qemu-system-arm. The counts are of instructions in an emulator: they
are neither cycles nor times on hardware.
"""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import controllers
from benchmark.episode import play
from benchmark.scenario_text import load_scenario
from controllers.export import export

HERE = Path(__file__).resolve().parent
TOOLS = ("arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm")
KNOWN_INSTRUCTIONS = 1_000_000
COMPILE = [
    *("arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"),
    *("-std=c99", "-Wall", "-Wextra", "-Werror", "-ffunction-sections", "-fdata-sections", "-I."),
]
LINK = [*COMPILE, "--specs=nano.specs", "-nostartfiles", "-Wl,--gc-sections", "-T", HERE / "board.ld"]
# With -icount, the emulated clock advances by the same amount for each instruction.
EMULATE = [
    *("qemu-system-arm", "-machine", "mps2-an386", "-icount", "shift=6", "-nic", "none", "-display", "none"),
    *("-monitor", "none", "-serial", "none", "-semihosting-config", "enable=on,target=native"),
]
INTERFACE = (
    "controller_reset",
    "controller_reference_reset",
    "controller_reference_next",
    "controller_target",
)


class Replay(NamedTuple):
    inputs: np.ndarray
    fell_back: np.ndarray  # or had no safe input
    instructions: np.ndarray  # of each step
    flash: int  # bytes, with what the controller uses of the C library
    state: int
    stack: int
    static: int  # the C library's own variables, such as errno
    intervened: np.ndarray  # whether a shield changed the input

    @property
    def ram(self):
        return self.state + self.stack + self.static


def missing_tools():
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        return missing
    found = subprocess.run([TOOLS[0], "-print-file-name=nano.specs"], capture_output=True, text=True)
    return [] if Path(found.stdout.strip()).is_file() else ["newlib"]


def replay(folder, observations, dtype=np.float32):
    """Build the export in `folder`, and give it these observations in turn."""

    def run(*command):
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
        if done.returncode:
            raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
        return done.stdout

    run(*COMPILE, "-c", "controller.c")
    run(
        *LINK,
        "controller.o",
        "-lm",
        "-econtroller_act",
        *(f"-u{name}" for name in INTERFACE),
        "-o",
        "alone.elf",
    )
    text, data, bss = map(int, run("arm-none-eabi-size", "alone.elf").splitlines()[1].split()[:3])

    known = f"-DKNOWN_INSTRUCTIONS={KNOWN_INSTRUCTIONS}"
    run(*LINK, known, HERE / "replay.c", "controller.o", "-lm", "-estart", "-o", "replay.elf")
    np.asarray(observations, dtype).tofile(Path(folder, "obs.bin"))
    run(*EMULATE, "-kernel", "replay.elf")

    short, long, state, *steps, stack = np.fromfile(Path(folder, "counts.bin"), "<u4").tolist()
    ticks, status, changed = np.reshape(steps, (len(observations), 3)).T
    inputs = np.fromfile(Path(folder, "inputs.bin"), dtype).reshape(len(observations), -1)
    instructions = np.round(ticks * KNOWN_INSTRUCTIONS / (long - short))
    return Replay(inputs, status > 0, instructions, text + data, state, stack, data + bss, changed > 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-s", "--scenario", default="mechanical")
    parser.add_argument("-c", "--controller", default="ssdre")
    parser.add_argument("--suite", default="paper")
    parser.add_argument("--precision", choices=("single", "double"), default="single")
    args = parser.parse_args()
    if missing := missing_tools():
        parser.error(f"not installed: {', '.join(missing)}")

    scenario = load_scenario(args.scenario, args.suite)
    controller = controllers.make(args.controller, scenario)
    episode = play(scenario, controller)
    with tempfile.TemporaryDirectory() as folder:
        export(controller, folder, precision=args.precision, name=args.controller)
        result = replay(folder, episode.states[:-1], np.float32 if args.precision == "single" else np.float64)

    counts = result.instructions
    gap = (np.abs(result.inputs - episode.inputs) / (scenario.u_max - scenario.u_min)).max()
    print(f"{args.controller} on {scenario.name}, in {args.precision} precision: {len(counts):,} steps")
    print(f"instructions a step, in the emulator: median {np.median(counts):,.0f}, worst {counts.max():,.0f}")
    if (busy := counts[result.intervened]).size:
        print(
            f"the shield changed {busy.size:,} inputs: median {np.median(busy):,.0f}, worst {busy.max():,.0f}"
        )
    print(f"flash: {result.flash:,} bytes")
    print(f"RAM: {result.ram:,} bytes, of which {result.state:,} are state and {result.stack:,} stack")
    print(f"fallbacks: {result.fell_back.sum()} (Python: {episode.solver_failures})")
    print(f"largest difference from Python's input: {gap:.1e} of its range")


if __name__ == "__main__":
    main()
