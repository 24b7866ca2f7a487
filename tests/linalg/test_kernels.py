"""Each compiled kernel and each solver against its plain scipy equivalent, in every dimension, real and complex."""

from functools import reduce

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ghostfem.galerkin.stencils import apply, set_block, to_sparse
from ghostfem.linalg import compiled
from ghostfem.linalg.coarsening import coarsen
from ghostfem.linalg.flux_form import EVERY_NODE, EdgeBlock, FluxFormMatrix, FluxFormVector, NodeBlock
from ghostfem.linalg.hierarchy import hierarchy
from ghostfem.linalg.interface import Accuracy, Work
from ghostfem.linalg.krylov import gmres_cycle
from ghostfem.linalg.solvers import flux_form_solver
from ghostfem.linalg.stencil import BlockStencil, Reach, strides_of

LINES = [np.linspace(0, 1, 10) ** 1.2, np.linspace(0, 1.1, 11), np.linspace(0, 0.5, 6)]
random = np.random.default_rng(0)


def random_matrix(dimension, fields, reach):
    shape = tuple(len(lines) for lines in LINES[:dimension])[::-1]
    last = fields - 1
    reaches = {pair: reach for field in range(fields) for pair in ((field, field), (field, last))}
    matrix = BlockStencil(shape, reaches | {(last, field): Reach.NODE for field in range(last)})
    positions, rows, columns = matrix.entries()
    matrix.flat[positions] = random.uniform(-1, 1, len(positions)) + 60 * (rows == columns)
    # One block repeats from line to line and one is empty, as the kernels have short cuts for both.
    if dimension == 2:
        planes = matrix.planes[0, 0][matrix.planes[0, 0] >= 0]
        matrix.data[1:-1, planes] = matrix.data[1, planes]
    matrix.data[3:6, matrix.planes[0, last].max()] = 0
    return matrix


@pytest.fixture(params=[(2, 2, Reach.CELLS), (2, 3, Reach.EDGES), (2, 5, Reach.EDGES), (3, 3, Reach.EDGES)], ids=str)
def matrix(request):
    return random_matrix(*request.param)


def smoothed_level(matrix):
    level = hierarchy(matrix, LINES[: len(matrix.shape)], budget=1)
    level.update(coarse_too=True)
    return level


def padded(level, values):
    vector = level.vector()
    vector[level.inside] = values.reshape(level.matrix.fields, -1)
    return vector


def test_a_single_stencil_and_sums_of_them():
    blocks = random_matrix(2, 1, Reach.CELLS)
    one = np.ascontiguousarray(blocks.data.transpose(1, 0, 2))
    other, u = one**2, random.normal(size=blocks.nodes)
    assert apply(one, u) == pytest.approx(blocks.to_sparse() @ u)
    set_block(blocks, (0, 0), (2.0, one), (-3.0, other))
    assert blocks.to_sparse().toarray() == pytest.approx((2 * to_sparse(one) - 3 * to_sparse(other)).toarray())


def test_product_and_removal(matrix):
    kept = random.random((matrix.fields, matrix.nodes)) > 0.2
    x, whole = random.normal(size=kept.size), matrix.to_sparse()
    matrix.flat[matrix.positions_touching(~kept)] = 0
    level = smoothed_level(matrix)
    out = level.vector()
    level.multiply(padded(level, x), out)
    assert out[level.inside].ravel() == pytest.approx(kept.ravel() * (whole @ (kept.ravel() * x)))


def test_a_cycle_is_gauss_seidel_round_a_galerkin_correction(matrix):
    lines = LINES[: len(matrix.shape)]
    along = [
        np.transpose([np.interp(fine, axis.lines, hat) for hat in np.eye(len(axis.lines))])
        for fine, axis in zip(lines, coarsen(lines, from_end=False), strict=True)
    ]
    p = reduce(np.kron, [np.eye(matrix.fields), *along[::-1]])
    whole = matrix.to_sparse().toarray()
    level = smoothed_level(matrix)
    assert p.shape[1] < 0.6 * p.shape[0]
    assert np.abs(level.coarse.matrix.to_sparse().toarray() - p.T @ whole @ p).max() < 1e-9

    node = np.tile(np.arange(matrix.nodes), matrix.fields)
    b = random.normal(size=len(node))
    expected = np.linalg.solve(whole * (node[:, None] >= node), b)
    coarse_x = level.coarse.vector()
    level.coarse.cycle(padded(level.coarse, p.T @ (b - whole @ expected)), coarse_x)
    expected += p @ coarse_x[level.coarse.inside].ravel()
    expected += np.linalg.solve(whole * (node[:, None] <= node), b - whole @ expected)
    x = level.vector()
    level.cycle(padded(level, b), x)
    assert x[level.inside].ravel() == pytest.approx(expected)


def test_the_coarsest_level_is_exact(matrix):
    level = hierarchy(matrix, LINES[: len(matrix.shape)], budget=1e12)
    level.update(coarse_too=True)
    b, x = random.normal(size=matrix.fields * matrix.nodes), level.vector()
    level.cycle(padded(level, b), x)
    assert x[level.inside].ravel() == pytest.approx(spsolve(matrix.to_sparse(), b), rel=1e-9)


def drift_and_diffusion(shape, storage):
    """Two coupled fields in flux form, and the same matrix written out."""
    size = int(np.prod(shape))
    matrix = FluxFormMatrix([], [NodeBlock(field, field, EVERY_NODE, np.full(size, storage)) for field in (0, 1)])
    matrix.node_blocks.append(NodeBlock(1, 0, np.array([3, 3, 4]), np.full(3, 0.1), np.array([4, 4, 3])))
    written = sparse.lil_array(storage * sparse.eye_array(2 * size))
    written[size + 3, 4], written[size + 4, 3] = 0.2, 0.1
    for count, stride in zip(shape, strides_of(shape).tolist(), strict=True):
        is_edge = np.arange(size - stride) // stride % count < count - 1
        start, end = (sparse.eye_array(size - stride, size, k=step) for step in (0, stride))
        for row, column, strength in ((0, 0, 1), (1, 1, 1), (0, 1, 0.3)):
            by_start, by_end = (sign * strength * is_edge * random.uniform(1, 1.01, size - stride) for sign in (1, -1))
            matrix.edge_blocks.append(EdgeBlock(row, column, stride, by_start, by_end))
            block = (start - end).T @ (sparse.diags_array(by_start) @ start + sparse.diags_array(by_end) @ end)
            written += sparse.kron(sparse.coo_array(([1], ([row], [column])), shape=(2, 2)), block)
    return matrix, sparse.csr_array(written)


@pytest.mark.parametrize("method", ["multigrid", "direct"])
@pytest.mark.parametrize(
    ("shape", "storage"),
    [
        ((50,), 0.1),
        ((50,), 0.1j),
        ((40, 45), 0.1),
        ((24, 11, 12), 0.1),
        pytest.param((40, 45), 0.1j, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_every_solver_solves_a_matrix_in_flux_form(shape, storage, method, monkeypatch):
    monkeypatch.setenv("GHOSTFEM_THREADS", "2")
    monkeypatch.setattr(compiled, "_NODES_A_STRIP", 100)
    matrix, written = drift_and_diffusion(shape, storage)
    fixed = random.random((2, written.shape[0] // 2)) < 0.02
    exact = random.normal(size=fixed.shape) * ~fixed
    right_side = matrix @ exact
    assert right_side.total.ravel() == pytest.approx(written @ exact.ravel())
    work = Work()
    solver = flux_form_solver(method, [np.arange(float(count)) for count in shape[::-1]], fixed, work)
    solver.load(matrix, random.uniform(1, 1.01, fixed.shape))
    for form in (right_side, FluxFormVector(right_side.total)):
        assert solver.solve(form, Accuracy(np.ones(fixed.shape), 0, 1e-11)) == pytest.approx(exact, abs=1e-8)
    assert work.iterations < 45


def test_a_chain_keeps_conductances_that_span_thirty_decades():
    conductances = np.geomspace(1e30, 1, 300)
    fixed = np.arange(301)[None] == 300
    solver = flux_form_solver("auto", [np.arange(301.0)], fixed, Work())
    solver.load(FluxFormMatrix([EdgeBlock(0, 0, 1, conductances, -conductances)]), np.ones((1, 301)))
    x = solver.solve(FluxFormVector(1.0 * (np.arange(301)[None] == 0)), Accuracy(np.ones((1, 301)), 0))
    assert x[0, 0] == pytest.approx((1 / conductances).sum(), rel=1e-12)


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
