import copy
import pickle

import casadi as ca
import numpy as np
import pytest

import envs
from controllers import Controller
from envs.copying import Copyable
from envs.symbolic.native import Compiled

CLONES = {
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda value: pickle.loads(pickle.dumps(value)),
}


@pytest.fixture(params=CLONES)
def clone(request):
    return CLONES[request.param]


class Holder(Copyable):
    def __init__(self, **attributes):
        self.__dict__.update(attributes)


def test_a_kernel_runs_on_the_copys_own_buffers(clone):
    x = ca.SX.sym("x", 2)
    square = Compiled({"x": x}, {"y": x**2})
    original = Holder(run=square.run, inner=Holder(x=square.inputs[0]), read=lambda: square.outputs[0])
    square([2, 3])
    twin = clone(clone(original))
    assert twin.read().tolist() == [4, 9]
    twin.inner.x[:] = [4, 5]
    twin.run()
    assert twin.read().tolist() == [16, 25]
    assert original.read().tolist() == [4, 9]


@pytest.mark.parametrize("order", "CF")
def test_views_of_every_kind_still_share_memory(clone, order):
    def views(whole):
        return [whole, whole.T, whole[::-1, 1::2], whole[2], np.broadcast_to(whole[1], (2, 5)), whole[:0]]

    whole = np.arange(20.0).reshape(4, 5).copy(order)
    twin = clone(Holder(views=views(whole))).views
    twin[0] *= -1
    for copied, original in zip(twin, views(whole), strict=True):
        np.testing.assert_array_equal(copied, -original)
        assert copied.flags.writeable == original.flags.writeable
    assert twin[0].ctypes.data % 64 == whole.ctypes.data % 64


def test_expressions_keep_their_common_symbols(clone):
    x = ca.SX.sym("x")
    twin = clone(Holder(x=x, inner=Holder(y=3 * x)))
    assert ca.Function("f", [twin.x], [twin.inner.y])(2) == 6


def test_an_object_that_refers_to_itself(clone):
    original = Holder()
    original.inner = Holder(outer=original)
    twin = clone(original)
    assert twin.inner.outer is twin is not original


def test_one_observation_is_taken_in_any_shape_and_nothing_else():
    controller = Controller(envs.make("mechanical").unwrapped.scenario)
    for obs in (np.arange(6.0), list(range(6)), np.arange(6.0)[None], np.arange(6)[:, None]):
        assert controller.check_observation(obs).tolist() == list(range(6))
    for obs in (1.0, None, np.ones(1), np.ones(7), np.ones((2, 3)), np.ones((2, 6))):
        with pytest.raises(ValueError, match=r"mechanical is \[x, v\], 4 \+ 2 numbers"):
            controller.check_observation(obs)
