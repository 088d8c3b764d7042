import pickle

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from envs import lookup
from envs.symbolic.jacobians import CompiledJacobian
from envs.symbolic.llvm import OPERATIONS
from envs.symbolic.native import Compiled, Kernel, Layout, subroutine

X = ca.SX.sym("x", 2)
UNARY = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp expm1 log log1p erf sqrt"
UNARY += " fabs sign floor ceil logic_not"
BINARY = "atan2 hypot fmod remainder fmin fmax copysign power constpow logic_and logic_or lt le eq ne"
EVERYTHING = ca.vertcat(
    *(getattr(ca, name)(X[0]) for name in UNARY.split()),
    *(getattr(ca, name)(X[0], X[1]) for name in BINARY.split()),
    *(X[0] + X[1], X[0] - X[1], X[0] * X[1], X[0] / X[1], -X[0], X[0] ** 2, 1 / X[0], 0.1 * X[0]),
    ca.if_else(X[0] > 0, ca.log(X[0]), X[1]),
)
REFERENCE = ca.Function("reference", [X], [EVERYTHING])
NUMBERS = st.one_of(st.floats(-3, 3), st.sampled_from([0.0, 1.0, -1.0, np.inf, np.nan]))


@pytest.fixture(scope="module")
def compiled():
    return Compiled({"x": X}, {"y": EVERYTHING})


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=300)
@given(a=NUMBERS, b=NUMBERS)
def test_every_operation_agrees_with_casadi(compiled, a, b):
    np.testing.assert_allclose(compiled([a, b])[0], REFERENCE([a, b]).full().ravel(), rtol=1e-14)


def test_that_comparison_covers_the_operations():
    used = {REFERENCE.instruction_id(k) for k in range(REFERENCE.n_instructions())}
    # CasADi itself rewrites these three.
    assert OPERATIONS - used <= {ca.OP_ASSIGN, ca.OP_TWICE, ca.OP_CONSTPOW}


def test_a_matrix_is_stored_row_by_row():
    matrix = Compiled({"x": X}, {"m": ca.blockcat([[X[0], 1, 0], [0, X[1], 2]])})([3, 4])[0]
    assert matrix.tolist() == [[3, 1, 0], [0, 4, 2]]


def test_a_stage_assigns_at_once_and_repeats_on_every_record():
    layout = Layout(a=1, b=1)
    a, b = layout["a"], layout["b"]
    euclid = layout.stage({"a": b, "b": ca.fmod(a, b)}, repeat_while=ca.fmod(a, b) != 0)
    records = np.array([[1071.0, 462.0], [17.0, 5.0], [12.0, 18.0]])
    pickle.loads(pickle.dumps(Kernel(layout.size, euclid))).bind(records)()
    assert records[:, 0].tolist() == [21, 1, 6]


@pytest.mark.parametrize("record", [np.zeros(3), np.zeros(2, int), np.zeros(4)[::2]])
def test_a_record_that_the_code_would_misread_is_refused(record):
    layout = Layout(a=2)
    with pytest.raises(ValueError, match="contiguous float64"):
        Kernel(layout.size, layout.stage({"a": 2 * layout["a"]})).bind(record)


@pytest.mark.slow
@pytest.mark.parametrize("terms", [1, 30], ids=["inlined", "called"])
@pytest.mark.parametrize("coupled", [False, True], ids=["banded", "dense"])
def test_a_compiled_jacobian_agrees_with_casadi(terms, coupled):
    x, gain = ca.SX.sym("x", 20), ca.SX.sym("gain")
    rate = sum(ca.sin(k * x[:-1]) * x[1:] for k in range(1, terms + 1)) + coupled * ca.sumsqr(x)
    rate = ca.vertcat(ca.if_else(rate > 0, rate, -gain * rate), lookup([-9, 9], [1, 2])(x[0]))
    step, plain = subroutine(rate, x, gain), ca.Function("plain", [x, gain], [rate])
    inputs, point = ca.vertcat(x, gain), np.random.default_rng(0).normal(size=21)
    jacobian = CompiledJacobian(step(step(x, gain) / 50, 3), x, inputs, {"once": step(x, gain)})
    assert len(jacobian.records) == (3 if coupled else 1)
    jacobian.records[:, :21] = point
    pickle.loads(pickle.dumps(jacobian.kernel)).bind(jacobian.records)()
    found = np.zeros((20, 20))
    found[jacobian.rows, jacobian.columns] = jacobian.records.ravel()[jacobian.places]
    expected = ca.Function("expected", [inputs], [ca.jacobian(plain(rate / 50, 3), x), rate])(point)
    np.testing.assert_allclose(found, expected[0].full(), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(jacobian.layout.view(jacobian.records[0], "once"), expected[1].full().ravel())
