"""The files that a user's code depends on, found by reading it. Nothing is imported or run."""

from __future__ import annotations

import ast
import contextlib
import functools
import importlib.util
import os
import site
import sysconfig
from collections.abc import Iterable
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

from benchmark._running.fingerprints.mentions import mentions
from benchmark._running.fingerprints.shadowing import PACKAGES, ROOT
from controllers.compiled import compiler_flags, included_files
from envs.utils.digests import digest_of, file_digest

_DATA = (
    *(".npy", ".npz", ".mat", ".h5", ".hdf5", ".parquet", ".pkl", ".pickle", ".joblib", ".zip"),
    *(".pt", ".pth", ".ckpt", ".onnx", ".safetensors", ".casadi", ".so", ".dll", ".dylib", ".c"),
    *(".json", ".yaml", ".yml", ".toml", ".ini", ".cfg", ".xml"),
)
# A file of these kinds is as often a log that the controller writes, which would undo every resume.
_TABLES = (".csv", ".tsv", ".txt", ".dat")
_TABLE_READERS = {"loadtxt", "genfromtxt", "read_csv", "read_table"}


@functools.cache
def _not_local() -> list[Path]:
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    libraries += [*site.getsitepackages(), site.getusersitepackages()]
    return [Path(folder).resolve() for folder in libraries] + [ROOT / name for name in PACKAGES]


def is_local(file: str | Path) -> bool:
    """Whether a file is the user's own: neither ours, nor Python's, nor an installed library's."""
    path = Path(file).resolve()
    installed = "site-packages" in path.parts or "dist-packages" in path.parts
    return not installed and not any(map(path.is_relative_to, _not_local()))


class Dependencies:
    """Collects files with their digests, and the folders from which the modules among them are imported."""

    def __init__(self) -> None:
        self.files: dict[str, str] = {}
        self.folders: list[str] = []
        #: Files of no known kind that a parameter names. The controller may write to them.
        self.unknown: set[str] = set()
        #: The flags in CC, if any of the files is C.
        self.c_flags: list[str] = []
        self._texts: set[tuple[str, Path]] = set()
        self._reads_tables = False
        self._installed: set[str] = set()

    def add_file(self, file: str | Path) -> None:
        """A file, with what it imports and names if it is Python, or what it includes if it is C."""
        path = Path(os.path.abspath(file))
        if str(path) in self.files:
            return
        self.files[str(path)] = file_digest(path)
        if path.suffix == ".c":
            self.files |= {str(header): file_digest(header) for header in included_files(path)}
            self.c_flags = compiler_flags()
        elif path.suffix == ".py":
            # A module that does not compile is reported by whoever imports it.
            with contextlib.suppress(SyntaxError, ValueError):
                for node in ast.walk(ast.parse(path.read_bytes())):
                    self._add_node(node, path.parent)

    def add_module(self, name: str, *, even_if_installed: bool = False) -> None:
        top, *rest = name.split(".")
        if top in PACKAGES or top == "__main__":
            return
        if even_if_installed:
            self._installed.add(top)
        try:
            spec = importlib.util.find_spec(top)
        except (ImportError, ValueError):
            return
        if spec is None:
            return
        places = spec.submodule_search_locations or ([str(spec.origin)] if spec.has_location else [])
        for place in map(Path, places):
            if is_local(place) and str(place.parent) not in self.folders:
                self.folders.append(str(place.parent))
            if is_local(place) or top in self._installed:
                self._add_below(place.parent, [place.name.partition(".")[0], *rest])

    def add_named(self, text: str) -> None:
        """All that a controller's or a scenario's text names."""
        for mention in mentions(text):
            self.add_texts([mention.text], Path.cwd())
            if os.path.isfile(mention.source):
                self.add_file(mention.source)
            elif mention.source:
                self.add_module(mention.source, even_if_installed=True)
            elif mention.key and os.path.isfile(mention.text) and not mention.is_output:
                self.add_file(mention.text)
                if not mention.text.lower().endswith((*_DATA, ".py")):
                    self.unknown.add(os.path.abspath(mention.text))

    def add_texts(self, values: Iterable[Any], folder: Path) -> None:
        """Note the strings, in case they name data files in `folder` or the working directory."""
        for value in values:
            if isinstance(value, str):
                self._texts.add((value, folder))
            elif isinstance(value, tuple | frozenset):
                self.add_texts(value, folder)

    def add_names(self, names: Iterable[str]) -> None:
        """Note the names that the code uses."""
        self._reads_tables |= not _TABLE_READERS.isdisjoint(names)

    def finish(self) -> Dependencies:
        """Add the data files among the strings."""
        suffixes = _DATA + _TABLES if self._reads_tables else _DATA
        for folder in sorted({folder for _, folder in self._texts}):
            texts = sorted(text for text, where in self._texts if where == folder and len(text) < 1000)
            # `HERE / "data" / "gains.npy"` names the file in two strings.
            bases = [folder, Path.cwd()]
            bases += [base / text for base in bases for text in texts if os.path.isdir(base / text)]
            for text in texts:
                for base in bases if text.lower().endswith(suffixes) else ():
                    if os.path.isfile(base / text):
                        self.add_file(base / text)
        return self

    def digest(self) -> str:
        """The same wherever the files lie."""
        listing = sorted((os.path.basename(path), digest) for path, digest in self.files.items())
        return digest_of(repr([*listing, *(flag for flag in self.c_flags if not flag.startswith("-I"))]))

    def _add_below(self, folder: Path, parts: list[str]) -> None:
        for part in parts:
            endings = ["/__init__.py", ".py", *EXTENSION_SUFFIXES]
            found = (folder / (part + ending) for ending in endings)
            if file := next(filter(os.path.isfile, found), None):
                self.add_file(file)
            folder = folder / part

    def _add_node(self, node: ast.AST, folder: Path) -> None:
        match node:
            case ast.Import(names=names):
                for alias in names:
                    self.add_module(alias.name)
            case ast.ImportFrom(module=module, names=names, level=0):
                for alias in names:
                    self.add_module(f"{module}.{alias.name}")
            case ast.ImportFrom(module=module, names=names, level=level):
                package = folder.parents[level - 2] if 1 < level <= len(folder.parents) + 1 else folder
                for alias in names:
                    self._add_below(package, [*filter(None, (module or "").split(".")), alias.name])
            case ast.Call(
                func=ast.Attribute(attr="import_module") | ast.Name(id="import_module" | "__import__"),
                args=[ast.Constant(value=str(name)), *_],
            ):
                self.add_module(name)
            case ast.Attribute(value=ast.Name(id="references"), attr="table"):
                self._reads_tables = True
            case ast.Constant(value=str(text)):
                self.add_texts([text], folder)
                # As in `controllers.make("sdre+other.py:Filter", scenario)`.
                with contextlib.suppress(ValueError):
                    for mention in mentions(text) if ".py:" in text else ():
                        if os.path.isfile(mention.source):
                            self.add_file(mention.source)
            case ast.Attribute(attr=name) | ast.Name(id=name):
                self.add_names([name])
