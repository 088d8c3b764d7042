"""The stagewise quadratic programs against DAQP on the condensed ones."""

import daqp
import numba
import numpy as np
import pytest
from scipy.linalg import block_diag

from controllers.nmpc._stagewise import _blocks, _qp, _riccati

pytestmark = pytest.mark.slow
fill = numba.njit(lambda blocks, k, source: _blocks.fill(blocks, k, source))
active_set = numba.njit(lambda program, most: _qp.active_set(program, 0.1, most))
interior_point = numba.njit(lambda program, most, penalty: _qp.interior_point(program, 0.1, most, penalty))


def random_program(seed, price, most=(12, 6, 4, 5), density=1.0):
    rng = np.random.default_rng(seed)
    horizon, nx, nu, rows = rng.integers(1, most)
    roots = rng.normal(size=(horizon, nx + nu, nx + nu))
    H = roots @ roots.transpose(0, 2, 1) + 0.1 * np.eye(nx + nu)
    F, G = 0.4 * rng.normal(size=(horizon, nx, nx + nu)), rng.normal(size=(horizon, rows, nx + nu))
    if density < 1:
        F, G = (matrix * (rng.random(matrix.shape[1:]) < density) for matrix in (F, G))
    q, gaps, g = (rng.normal(size=(horizon, n)) for n in (nx + nu, nx, rows))
    return H, F, G, q, 0.1 * gaps, g + 0.5, np.full(rows, price), rng.integers(0, rows + 1, horizon)


def condensed_solution(H, F, G, q, gaps, g, price, used):
    horizon, nx, nz = F.shape
    nu = nz - nx
    # z = T @ [inputs; 1]
    blocks, state = [], np.zeros((nx, horizon * nu + 1))
    for k in range(horizon):
        blocks.append(np.vstack([state, np.eye(nu, horizon * nu + 1, k * nu)]))
        state = F[k] @ blocks[-1]
        state[:, -1] += gaps[k]
    T, kept = np.vstack(blocks), (np.arange(G.shape[1]) < used[:, None]).ravel()
    hessian, rows, count = T.T @ block_diag(*H) @ T, (block_diag(*G) @ T)[kept], kept.sum()
    solution, _, status, _ = daqp.solve(
        block_diag(hessian[:-1, :-1], 1e-6 * np.eye(count)),
        np.r_[hessian[:-1, -1] + q.ravel() @ T[:, :-1], np.full(count, price[0])],
        np.block([[rows[:, :-1], np.eye(count)], [np.zeros((count, horizon * nu)), np.eye(count)]]),
        np.full(2 * count, 1e30),
        np.r_[-g.ravel()[kept] - rows[:, -1], np.zeros(count)],
    )
    assert status == 1
    return (T @ np.r_[solution[: horizon * nu], 1]).reshape(horizon, nz)


def stored(H, F, G, q, gaps, g, price, used):
    (horizon, nx, nz), slopes = F.shape, np.concatenate([F, G], axis=1)
    rows, columns = np.nonzero(slopes[0])
    blocks = _blocks.blocks_for(horizon, (nx, len(price), 0), nz, rows, columns, rows * nz + columns)
    program = _qp.program_for(_riccati.system_for(blocks, nx, nz), price, used)
    for k in range(horizon):
        fill(blocks, k, slopes[k])
    program.system.H[:, :nz, :nz], program.system.gaps[:, :nx] = H, gaps
    program.q[:, :nz], program.g[:, : len(price)] = q, g
    return program


def step(program):
    return program.z[:, : program.system.nz]


@pytest.mark.parametrize("price", [1.0, 30.0], ids=["often violated", "seldom violated"])
@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("shape", [(), ((6, 22, 11, 20), 0.2)], ids=["small and dense", "large and sparse"])
def test_both_methods_find_the_minimiser(seed, price, shape):
    matrices = random_program(seed, price, *shape)
    expected, program = condensed_solution(*matrices), stored(*matrices)
    assert interior_point(program, 200 if shape else 40, 0.0)[0]
    np.testing.assert_allclose(step(program), expected, atol=5e-3)
    # Its multipliers are the warm start of the other.
    assert active_set(program, 3)[0]
    np.testing.assert_allclose(step(program), expected, atol=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_rows_that_must_give_way_at_a_high_price_need_no_more_iterations(seed):
    H, F, G, q, gaps, g, price, used = random_program(seed, 1e3)
    # Each row gets a twin that contradicts it.
    G, g, price = np.concatenate([G, -G], axis=1), np.hstack([g, -g - 1]), np.tile(price, 2)
    matrices = (H, F, G, q, gaps, g, price, np.full_like(used, len(price)))

    def objective(z):
        margins = g + np.einsum("kij,kj->ki", G, z)
        return np.einsum("ki,kij,kj", z, H, z) / 2 + (q * z).sum() + (price * (-margins).clip(0)).sum()

    program = stored(*matrices)
    assert interior_point(program, 25, objective(0 * q))[0]
    assert objective(step(program)) == pytest.approx(objective(condensed_solution(*matrices)), rel=1e-4)


def test_the_work_is_bounded_by_iterations():
    assert interior_point(stored(*random_program(0, 30.0)), 2, 0.0) == (False, 2)
