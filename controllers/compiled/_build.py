"""From a C file to a loaded library, with the system's compiler."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import itertools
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
_LINK_FLAGS = (
    "-shared",
    *("-std=gnu99", "-w"),  # the dialect and warnings in CC are for the user's code, which is compiled by now
    # Or loading the library would flush subnormal numbers to zero in the whole process, simulator included.
    *("-fno-fast-math", "-fno-unsafe-math-optimizations"),
)
_LIBRARY = "controller.dll" if os.name == "nt" else "controller.so"
_LINES_SHOWN = 30
# A word of a makefile's rule, in which a backslash protects a space, a # or a colon.
_RULE_WORD = re.compile(r"(?:\\[ #:]|\S)+")
_INTERFACE = (
    "It must define controller_real, controller_state, void controller_reset(controller_state *) and "
    "int controller_act(controller_state *, const controller_real *obs, controller_real *u)"
)


def compiler_flags() -> list[str]:
    """The flags in CC, with each folder of headers as one word, `-Ifolder`."""
    words = iter(_words_of_cc()[len(_program()) :])
    found = ((word, re.fullmatch("(?:-I|-isystem|-iquote)(.*)", word)) for word in words)
    return [f"-I{folder[1] or next(words, '')}" if folder else word for word, folder in found]


def command_with(flags: list[str]) -> str:
    """A value for CC: this machine's compiler, with another's flags."""
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)([*_program(), *flags])


def included_files(source: Path) -> list[Path]:
    """The file, and all that the compiler includes in it but the system's headers."""
    names = [str(source)]
    # A missing compiler, or a fault in the file, is reported when it is built.
    with contextlib.suppress(OSError):
        rule = _compile([*_program(), *compiler_flags(), "-MM", "-MG", os.path.abspath(source)]).stdout
        words = _RULE_WORD.findall(os.fsdecode(rule))
        names += [re.sub(r"\\([ #:])|\$(\$)", r"\1\2", word) for word in words]
    return list(dict.fromkeys(Path(os.path.abspath(name)) for name in names if os.path.isfile(name)))


def build(source: Path) -> bytes:
    """The machine code of the file as it is now."""
    if not source.is_file():
        raise ValueError(f"there is no file {str(source)!r}")
    if not shutil.which(_program()[0]):
        if chosen := os.environ.get("CC", "").strip():
            raise ValueError(f"cannot compile {source}: CC is {chosen!r}, and there is no such program")
        raise ValueError(
            f"cannot compile {source}: found no C compiler ({', '.join(_COMPILERS)}). "
            "Install one, or name yours in the environment variable CC"
        )
    files = included_files(source)
    return _build(tuple(_words_of_cc() or _program()), files[0], tuple(map(Path.read_bytes, files)))


def _words_of_cc() -> list[str]:
    chosen = os.environ.get("CC", "").strip()
    return [chosen] if shutil.which(chosen) else shlex.split(chosen, posix=os.name != "nt")


def _program() -> list[str]:
    """CC up to its first flag, as in `ccache gcc`."""
    first, *rest = _words_of_cc() or [next(filter(shutil.which, _COMPILERS), _COMPILERS[0])]
    return [first, *itertools.takewhile(lambda word: not word.startswith("-"), rest)]


def _compile(command: list[str]) -> subprocess.CompletedProcess[bytes]:
    """In the working folder, from which the relative paths in CC start."""
    program = shutil.which(command[0]) or command[0]
    return subprocess.run([program, *command[1:]], stdin=subprocess.DEVNULL, capture_output=True)


@functools.lru_cache(maxsize=32)
def _build(compiler: tuple[str, ...], source: Path, contents: tuple[bytes, ...]) -> bytes:
    """`contents` are there for the cache, so that an edit is compiled."""
    with tempfile.TemporaryDirectory() as folder:
        names = ("safetrack_calls.c", "safetrack_crash.c", "calls.o", _LIBRARY)
        calls, crash, compiled, library = (os.path.join(folder, name) for name in names)
        Path(calls).write_text(_shim.CALLS, encoding="utf-8")
        Path(crash).write_text(_shim.LAST_WORDS, encoding="utf-8")
        for arguments in (
            ("-c", "-include", str(source), calls, "-o", compiled),
            (*_LINK_FLAGS, compiled, crash, "-o", library, "-lm"),
        ):
            if (done := _compile([*compiler, *_FLAGS, *arguments])).returncode:
                output = (done.stderr + done.stdout).replace(os.fsencode(folder + os.sep), b"")
                raise ValueError(_complaint(source, output))
        return Path(library).read_bytes()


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
