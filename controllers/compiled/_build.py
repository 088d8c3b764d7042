"""From a C file to a loaded library, with the system's compiler."""

from __future__ import annotations

import ctypes
import functools
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from controllers.compiled import _shim

_COMPILERS = ("cc", "gcc", "clang")
_FLAGS = (
    *("-O2", "-fPIC"),
    "-ffp-contract=off",  # the same numbers on processors with and without a fused multiply-add
    "-fvisibility=hidden",  # or a function called `step` or `error` would be the C library's
    *("-Werror=implicit-function-declaration", "-Werror=incompatible-pointer-types"),
)
_LIBRARY = "controller.dll" if os.name == "nt" else "controller.so"
_LINES_SHOWN = 30
# A macro may hold the name of a file that is included.
_NAMED_FILE = re.compile(rb'#\s*(?:include|define)\b[^"\n]*"([^"\n\0]+)"')
_INTERFACE = (
    "It must define controller_real, controller_state, void controller_reset(controller_state *) and "
    "int controller_act(controller_state *, const controller_real *obs, controller_real *u)"
)


def included_files(source: Path) -> list[Path]:
    """The file, and all that it includes in quotation marks, however indirectly."""
    found = [Path(os.path.abspath(source))]
    for file in found:
        for name in _NAMED_FILE.findall(file.read_bytes()):
            header = Path(os.path.abspath(file.parent / os.fsdecode(name)))
            if header not in found and os.path.isfile(header):
                found.append(header)
    return found


def build(source: Path) -> bytes:
    """The machine code of the file as it is now."""
    if not source.is_file():
        raise ValueError(f"there is no file {str(source)!r}")
    files = included_files(source)
    return _build(_compiler(source), files[0], tuple(file.read_bytes() for file in files))


def _compiler(source: Path) -> tuple[str, ...]:
    if chosen := os.environ.get("CC", "").strip():
        words = [chosen] if shutil.which(chosen) else shlex.split(chosen, posix=os.name != "nt")
        if program := shutil.which(words[0]):
            return (os.path.abspath(program), *words[1:])
        raise ValueError(f"cannot compile {source}: CC is {chosen!r}, and there is no such program")
    if program := next(filter(None, map(shutil.which, _COMPILERS)), None):
        return (os.path.abspath(program),)
    raise ValueError(
        f"cannot compile {source}: found no C compiler ({', '.join(_COMPILERS)}). "
        "Install one, or name yours in the environment variable CC"
    )


@functools.lru_cache(maxsize=32)
def _build(compiler: tuple[str, ...], source: Path, contents: tuple[bytes, ...]) -> bytes:
    """`contents` are there for the cache, so that an edit is compiled."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "safetrack_calls.c").write_text(_shim.CALLS, encoding="utf-8")
        Path(folder, "safetrack_crash.c").write_text(_shim.LAST_WORDS, encoding="utf-8")
        for arguments in (
            ("-c", "-include", str(source), "safetrack_calls.c", "-o", "calls.o"),
            ("-shared", "calls.o", "safetrack_crash.c", "-o", _LIBRARY, "-lm"),
        ):
            done = subprocess.run(
                [*compiler, *_FLAGS, *arguments], cwd=folder, stdin=subprocess.DEVNULL, capture_output=True
            )
            if done.returncode:
                raise ValueError(_complaint(source, done.stderr + done.stdout))
        return Path(folder, _LIBRARY).read_bytes()


def _complaint(source: Path, output: bytes) -> str:
    lines = [line for line in output.decode(errors="replace").splitlines() if "<command" not in line]
    first_error = next((line for line in lines if "error" in line), "")
    if first_error.startswith("safetrack_calls.c"):
        return (
            f"{source} is not a controller. {_INTERFACE}. The compiler says:{first_error.split(':', 3)[-1]}"
        )
    # What goes wrong in our own file only follows from the user's error.
    own = next((k for k, line in enumerate(lines) if line.startswith("safetrack_calls.c")), len(lines))
    return "\n".join([f"cannot compile {source}:", *lines[: min(own, _LINES_SHOWN)]])


@functools.cache
def load(code: bytes) -> ctypes.CDLL:
    # Windows keeps the file of a library that is in use.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        (file := Path(folder, _LIBRARY)).write_bytes(code)
        try:
            library = ctypes.CDLL(str(file))
        except OSError as error:
            cause = str(error).removeprefix(f"{file}: ")
            advice = ". Only one file is compiled, so #include the others" if "symbol" in cause else ""
            raise ValueError(f"cannot load the compiled controller: {cause}{advice}") from None
    library.safetrack_facts.restype = library.safetrack_reset.restype = None
    return library
