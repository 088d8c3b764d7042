"""The stagewise quadratic programs against DAQP on the condensed ones."""

import daqp
import numpy as np
import pytest
from scipy.linalg import block_diag

from controllers.nmpc._stagewise import _qp


def random_program(seed, price):
    rng = np.random.default_rng(seed)
    horizon, nx, nu, rows = rng.integers(1, [12, 6, 4, 5])
    roots = rng.normal(size=(horizon, nx + nu, nx + nu))
    H = roots @ roots.transpose(0, 2, 1) + 0.1 * np.eye(nx + nu)
    F, G = 0.4 * rng.normal(size=(horizon, nx, nx + nu)), rng.normal(size=(horizon, rows, nx + nu))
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


def solve(method, program, multipliers, most, *penalty):
    H, _, _, q, *_ = program
    z = np.zeros_like(q)
    return *method(*program, 0.1, most, np.zeros_like(H), multipliers, z, np.zeros_like(q), *penalty), z


@pytest.mark.parametrize("price", [1.0, 30.0], ids=["often violated", "seldom violated"])
@pytest.mark.parametrize("seed", range(15))
def test_both_methods_find_the_minimiser(seed, price):
    program = random_program(seed, price)
    expected, multipliers = condensed_solution(*program), np.zeros_like(program[5])
    solved, _, z = solve(_qp.interior_point, program, multipliers, 40, 0.0)
    assert solved
    np.testing.assert_allclose(z, expected, atol=5e-3)
    # Its multipliers are the warm start of the other.
    solved, _, z = solve(_qp.active_set, program, multipliers, 3)
    assert solved
    np.testing.assert_allclose(z, expected, atol=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_rows_that_must_give_way_at_a_high_price_need_no_more_iterations(seed):
    H, F, G, q, gaps, g, price, used = random_program(seed, 1e3)
    # Each row gets a twin that contradicts it.
    G, g, price = np.concatenate([G, -G], axis=1), np.hstack([g, -g - 1]), np.tile(price, 2)
    program = (H, F, G, q, gaps, g, price, np.full_like(used, len(price)))

    def objective(z):
        margins = g + np.einsum("kij,kj->ki", G, z)
        return np.einsum("ki,kij,kj", z, H, z) / 2 + (q * z).sum() + (price * (-margins).clip(0)).sum()

    solved, _, z = solve(_qp.interior_point, program, np.zeros_like(g), 25, objective(0 * q))
    assert solved
    assert objective(z) == pytest.approx(objective(condensed_solution(*program)), rel=1e-4)


def test_the_work_is_bounded_by_iterations():
    program = random_program(0, 30.0)
    assert solve(_qp.interior_point, program, np.zeros_like(program[5]), 2, 0.0)[:2] == (False, 2)
