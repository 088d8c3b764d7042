"""A controller written in C. `_build` compiles it together with `_shim`, and `controller` calls it."""

from controllers.compiled._build import command_with, compiler_flags, included_files
from controllers.compiled.controller import from_file

__all__ = ["command_with", "compiler_flags", "from_file", "included_files"]
