"""A digest of a user's class, by which an edit to it is known."""

from __future__ import annotations

import functools
import inspect
from typing import Any

from envs.utils.digests import digest_of


def class_digest(build: Any) -> str:
    """`build` is a class, or a `functools.partial` of one."""
    given = (build.args, build.keywords) if isinstance(build, functools.partial) else ()
    return digest_of(repr([inspect.getsource(getattr(build, "func", build)), given]))
