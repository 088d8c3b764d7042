"""Copying and pickling of objects that hold compiled kernels and views of their buffers.

Python's own copy turns each view into an array of its own, so the copy would write its observation
where no kernel reads it.
"""

from __future__ import annotations

import copy
import functools
import io
import pickle
import types
from typing import Any, Self

import casadi as ca
import cloudpickle
import numpy as np

from envs.scenario import Scenario
from envs.symbolic.native import Kernel

_ALIGNMENT = 64  # bytes: a cache line, and the widest vector register
# A copy in the same process shares what never changes, and so compiles nothing again.
_SHARED = (Kernel, ca.Function, types.FunctionType, types.ModuleType, type)
# These keep their common symbols only if one serializer writes them all.
_EXPRESSIONS = (ca.SX, ca.MX)


class Copyable:
    """A mixin: `copy` and `pickle` give an independent object that carries on exactly as the original.

    Among everything that the object holds, arrays that share memory still do, bound kernels are bound to
    the new buffers, and CasADi expressions keep their common symbols. Two things are left to the holder:
    read `Kernel.address` at each use, and give a library's solver object `__getstate__` and `__setstate__`.
    """

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        pickler, serializer = _Pickler(aside=_EXPRESSIONS), ca.StringSerializer()
        data = pickler.dumps(self)
        for expression in pickler.set_aside:
            serializer.pack(expression)
        return _load, (data, serializer.encode(), len(pickler.set_aside))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        pickler = _Pickler(aside=(*_SHARED, *_EXPRESSIONS, Scenario))
        data = pickler.dumps(self)
        values = [v if isinstance(v, _SHARED) else copy.deepcopy(v, memo) for v in pickler.set_aside]
        return _Unpickler(data, values).load()

    def __copy__(self) -> Self:
        """As deep as `deepcopy`: two objects that step on the same buffers would corrupt each other."""
        return copy.deepcopy(self)


class _Memory:
    """The bytes of an array that others may view."""

    def __init__(self, owner: np.ndarray) -> None:
        self.owner = owner

    def __reduce__(self) -> tuple[Any, ...]:
        return _allocate, (self.owner.tobytes("A"), self.owner.ctypes.data % _ALIGNMENT)


class _Pickler(cloudpickle.Pickler):
    """Objects of the types `aside` are not written. They go to `set_aside`, which `_Unpickler` takes."""

    def __init__(self, aside: tuple[type, ...]) -> None:
        self._file, self._aside = io.BytesIO(), aside
        self._memories: dict[int, _Memory] = {}
        self.set_aside: list[Any] = []
        super().__init__(self._file)

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, self._aside):
            return None
        if isinstance(value, types.FunctionType) and value.__closure__:
            return None  # it may hold the original's buffers
        self.set_aside.append(value)
        return len(self.set_aside) - 1

    def dumps(self, value: Any) -> bytes:
        self.dump(value)
        return self._file.getvalue()

    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray:
            return self._reduce_array(value)
        if isinstance(value, Copyable):
            return _reduce_plainly(value)
        if isinstance(value, functools.partial) and "owners" in value.__dict__:
            return Kernel.bind, value.__dict__["owners"]
        return super().reducer_override(value)

    def _reduce_array(self, array: np.ndarray) -> Any:
        owner = array
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        if array.dtype.hasobject or not array.size or not owner.flags.forc:
            return NotImplemented
        memory = self._memories.setdefault(id(owner), _Memory(owner))
        offset = array.ctypes.data - owner.ctypes.data
        return _view, (memory, offset, array.shape, array.strides, array.dtype, array.flags.writeable)


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, set_aside: list[Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._set_aside = set_aside

    def persistent_load(self, index: int) -> Any:
        return self._set_aside[index]


def _reduce_plainly(value: Copyable) -> Any:
    """What `pickle` would do without the mixin: one pickler must see everything that may share memory."""
    return object.__reduce_ex__(value, pickle.HIGHEST_PROTOCOL)


def _load(data: bytes, expressions: str, count: int) -> Any:
    deserializer = ca.StringDeserializer(expressions)
    return _Unpickler(data, [deserializer.unpack() for _ in range(count)]).load()


def _allocate(content: bytes, misalignment: int) -> np.ndarray:
    """Aligned as the original was, since the order of a vectorised sum, and its speed, may depend on it."""
    room = np.empty(len(content) + _ALIGNMENT, np.uint8)
    start = (misalignment - room.ctypes.data) % _ALIGNMENT
    memory = room[start : start + len(content)]
    memory[:] = np.frombuffer(content, np.uint8)
    return memory


def _view(memory: np.ndarray, offset: int, shape: Any, strides: Any, dtype: Any, writeable: bool) -> Any:
    array = np.ndarray(shape, dtype, memory, offset, strides)
    array.flags.writeable = writeable
    return array
