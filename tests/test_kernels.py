"""Each compiled kernel against its plain scipy equivalent."""

import mpmath
import numpy as np
import pytest
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

from ghostfem.linalg import coarse_kernels, kernels
from ghostfem.linalg.coarsening import coarsen
from ghostfem.linalg.krylov import gmres_cycle
from ghostfem.linalg.stencil import CENTRE, EAST, NORTH, OFFSETS, BlockStencil, apply, to_sparse
from ghostfem.pnp.flux_kernels import bernoulli, edge_fluxes
from ghostfem.pnp.system import arrow_pairs

SHAPE = (11, 10)
X, Y = np.linspace(0, 1, 10) ** 1.2, np.linspace(0, 1.1, 11)
random = np.random.default_rng(0)


def random_stencil(points):
    stencil = random.uniform(-1, 1, (points, *SHAPE))
    j, i = np.indices(SHAPE)
    for k, (dj, di) in enumerate(OFFSETS[:points]):
        stencil[k] *= (j + dj >= 0) & (j + dj < SHAPE[0]) & (i + di >= 0) & (i + di < SHAPE[1])
    return stencil


@pytest.fixture(params=[(1, 9), (2, 5), (2, 9), (4, 5)], ids=str)
def matrix(request):
    species, points = request.param
    blocks = BlockStencil(SHAPE, arrow_pairs(species), points)
    for p, q in blocks.pairs:
        blocks.set((p, q), (1.0, random_stencil(points)), (30.0 * (p == q), np.ones((1, *SHAPE))))
    # One block repeats from row to row and one is diagonal, as the kernels have short cuts for both.
    blocks[0, 0][:, 1:-1] = blocks[0, 0][:, [1]]
    blocks[species, 0][1:] = 0
    return blocks


def rimmed(vector):
    return np.pad(vector, ((0, 0), (1, 1), (1, 1)))


def inside(vector):
    return vector[:, 1:-1, 1:-1].ravel()


def arrays(matrix):
    sources = np.empty((SHAPE[0], len(matrix.pairs)), np.intp)
    kernels.find_sources(matrix.data, sources, 0, SHAPE[0])
    return matrix.data, matrix.row_fields, matrix.column_fields, sources


@pytest.mark.parametrize("points", [1, 5, 9])
def test_stencil_product(points):
    stencil, u = random_stencil(points), random.normal(size=SHAPE)
    assert apply(stencil, u).ravel() == pytest.approx(to_sparse(stencil) @ u.ravel())


def test_blocks_are_sums_of_their_terms():
    blocks, one, other = BlockStencil(SHAPE, [(0, 0)], 9), random_stencil(5), random_stencil(9)
    blocks.set((0, 0), (7.0, other))
    blocks.set((0, 0), (2.0, one), (-3.0, other))
    assert blocks.to_sparse().toarray() == pytest.approx((2 * to_sparse(one) - 3 * to_sparse(other)).toarray())


def test_block_product_and_removal(matrix):
    kept = random.random((matrix.fields, *SHAPE)) > 0.2
    x, whole = random.normal(size=kept.shape), matrix.to_sparse()
    matrix.remove(~kept)
    out = rimmed(0 * x)
    kernels.multiply(*arrays(matrix), rimmed(x), out, 0, SHAPE[0])
    assert inside(out) == pytest.approx(kept.ravel() * (whole @ (kept * x).ravel()))


def test_sweeps_are_block_gauss_seidel(matrix):
    b, whole = random.normal(size=(matrix.fields, *SHAPE)), matrix.to_sparse().toarray()
    node = np.tile(np.arange(b[0].size), matrix.fields)
    lower, upper = whole * (node[:, None] >= node), whole * (node[:, None] <= node)
    blocks = np.empty((SHAPE[0], 3, matrix.fields, matrix.fields, SHAPE[1]))
    x, residual, rows = rimmed(0 * b), rimmed(0 * b), (0, SHAPE[0])
    kernels.prepare_smoother(*arrays(matrix), blocks, *rows)

    kernels.sweep_up(*arrays(matrix), blocks, rimmed(b), x, *rows)
    expected = np.linalg.solve(lower, b.ravel())
    assert inside(x) == pytest.approx(expected)
    kernels.residual_of_sweep(*arrays(matrix), x, residual, *rows)
    assert inside(residual) == pytest.approx(b.ravel() - whole @ expected)
    kernels.sweep_down(*arrays(matrix), blocks, rimmed(b), x, *rows)
    assert inside(x) == pytest.approx(expected + np.linalg.solve(upper, b.ravel() - whole @ expected))


@pytest.mark.parametrize("from_end", [False, True])
def test_transfers_and_galerkin_product(matrix, from_end):
    across, up = coarsen(X, Y, from_end=from_end)
    along = [
        np.transpose([np.interp(fine, axis.lines, hat) for hat in np.eye(len(axis.lines))])
        for fine, axis in ((Y, up), (X, across))
    ]
    p = sparse.csr_array(np.kron(np.eye(matrix.fields), np.kron(*along)))
    coarse = BlockStencil((len(up.lines), len(across.lines)), matrix.pairs, 9)
    assert np.prod(coarse.shape) < 0.6 * np.prod(SHAPE)
    u, v = (random.normal(size=(matrix.fields, *shape)) for shape in (SHAPE, coarse.shape))
    transfer = (across.parent, across.share, up.parent, up.share)

    restricted, prolonged = rimmed(v), rimmed(u)
    coarse_kernels.restrict(rimmed(u), restricted, *transfer)
    coarse_kernels.prolong(rimmed(v), prolonged, *transfer)
    assert restricted == pytest.approx(rimmed((p.T @ u.ravel()).reshape(v.shape)))
    assert prolonged == pytest.approx(rimmed(u + (p @ v.ravel()).reshape(u.shape)))
    for rows in ((0, 2), (2, coarse.shape[0])):
        coarse_kernels.galerkin_product(
            matrix.data, arrays(matrix)[3], coarse.data, across.terms, across.weights, up.terms, up.weights, *rows
        )
    assert coarse.to_sparse().toarray() == pytest.approx((p.T @ matrix.to_sparse() @ p).toarray(), abs=1e-10)


def test_banded_solve(matrix):
    b, fields = random.normal(size=(matrix.fields, *SHAPE)), matrix.fields
    strides, x = (fields, SHAPE[0] * fields), rimmed(0 * b)
    band = np.empty((b.size, 2 * (sum(strides) + fields) - 1))
    coarse_kernels.factor_banded(*arrays(matrix)[:3], *strides, 0.0, band)
    coarse_kernels.solve_banded(band, *strides, rimmed(b), x)
    assert inside(x) == pytest.approx(spsolve(matrix.to_sparse(), b.ravel()), rel=1e-9)


@pytest.mark.parametrize("size", [1e-300, 1e-9, 1e-3, 0.2499, 0.2501, 1, 30, 699, 701, 1e6])
def test_bernoulli_and_its_derivative(size):
    with mpmath.workdps(700):
        value = [x / mpmath.expm1(x) for x in (mpmath.mpf(size), -mpmath.mpf(size))]
        slope = [b * (1 - b) / x - b for b, x in zip(value, (size, -size), strict=True)]
        expected = np.array([*value, *slope], dtype=float)
    assert bernoulli(float(size)) == pytest.approx(expected, rel=2e-14, abs=1e-300)
    assert bernoulli(-float(size)) == pytest.approx(expected[[1, 0, 3, 2]], rel=2e-14, abs=1e-300)
    assert bernoulli(0.0) == (1, 1, -0.5, -0.5)


def test_edge_fluxes_and_their_derivatives():
    stiffness, z = -np.abs(random_stencil(5)), -2.0
    n, phi, direction = random.random(SHAPE), random.normal(size=SHAPE), random.normal(size=SHAPE)

    def plain(n, phi):
        out = np.zeros(SHAPE)
        for point, start, end in ((EAST, np.s_[:, :-1], np.s_[:, 1:]), (NORTH, np.s_[:-1], np.s_[1:])):
            x = z * (phi[end] - phi[start])
            flux = -0.3 * stiffness[point][start] * (n[start] / special.exprel(x) - n[end] / special.exprel(-x))
            out[start] += flux
            out[end] -= flux
        return out

    unit = random.random(SHAPE)
    outflux, blocks = np.empty(SHAPE), BlockStencil(SHAPE, [(0, 0), (0, 1)], 5)
    for rows in ((0, 3), (3, SHAPE[0])):
        edge_fluxes(stiffness, 0.3, z, n, unit, phi, outflux, blocks[0, 0], blocks[0, 1], *rows)
    assert outflux == pytest.approx(plain(n, phi))
    assert apply(blocks[0, 0], direction) == pytest.approx(plain(unit * direction, phi))
    difference = (plain(n, phi + 1e-6 * direction) - plain(n, phi - 1e-6 * direction)) / 2e-6
    assert apply(blocks[0, 1], direction) == pytest.approx(difference, abs=1e-7)
    assert (blocks[0, 0][CENTRE] >= 0).all()
    assert (blocks[0, 0][1:] <= 0).all()


def test_gmres_minimises_the_weighted_residual():
    size = 2500
    operator = sparse.diags_array(1 + 0.9 * random.uniform(-1, 1, size)) + 0.01 * sparse.eye_array(size, k=3)
    start, metric = random.normal(size=size), random.uniform(0.1, 10, size)
    x, error, count = gmres_cycle(
        operator.__matmul__, start, np.sqrt(metric @ start**2), metric, 0, np.empty((6, size))
    )
    powers = np.array([sparse.linalg.matrix_power(operator, k) @ start for k in range(6)]).T
    factors, (least,), *_ = np.linalg.lstsq(np.sqrt(metric)[:, None] * powers[:, 1:], np.sqrt(metric) * start)
    assert (count, error) == (5, pytest.approx(np.sqrt(least)))
    assert x == pytest.approx(powers[:, :-1] @ factors)
