"""Compiled loops on sparse matrices whose entries are blocks, with a node's fields side by side.

Row i has the entries from starts[i] to starts[i + 1], in the order of their `columns`. `blocks` is (entries,
pairs), where `pairs` (pairs, 2) lists in order which field's equation depends on which field. A vector is (nodes,
fields). Each loop serves the rows from `first` to `end`.
"""

import numpy as np

from ghostfem.arrays import Floats, Ints, Numbers
from ghostfem.linalg.compiled import kernel

UP, DOWN, PRODUCT, REMAINDER = range(4)  # the ways of `relax`


@kernel
def add_edges(
    starts: Ints,
    columns: Ints,
    blocks: Numbers,
    nodes: Ints,
    place: int,
    stride: int,
    by_start: Numbers,
    by_end: Numbers,
    first: int,
    end: int,
) -> None:
    """Add an `EdgeBlock` to one place of each block. `nodes` are the rows' numbers in the grid."""
    for row in range(first, end):
        node = nodes[row]
        for entry in range(starts[row], starts[row + 1]):
            apart = nodes[columns[entry]] - node
            if apart == stride:
                blocks[entry, place] += by_end[node]
            elif apart == -stride:
                blocks[entry, place] -= by_start[node - stride]
            elif apart == 0:
                leaving = by_start[node] if node < len(by_start) else 0.0
                blocks[entry, place] += leaving - (by_end[node - stride] if node >= stride else 0.0)


@kernel
def find_entries(starts: Ints, columns: Ints, rows: Ints, sought: Ints, places: Ints) -> None:
    """Write the place of each of these rows' entry in the column that is sought, where there is one."""
    for index in range(len(rows)):
        for entry in range(starts[rows[index]], starts[rows[index] + 1]):
            if columns[entry] == sought[index]:
                places[index] = entry


@kernel
def scale(starts: Ints, columns: Ints, blocks: Numbers, pairs: Ints, units: Floats, first: int, end: int) -> None:
    """Multiply each column by its unit, and empty the rows whose unit is 0."""
    for row in range(first, end):
        for entry in range(starts[row], starts[row + 1]):
            for k in range(len(pairs)):
                blocks[entry, k] *= units[columns[entry], pairs[k, 1]] * (units[row, pairs[k, 0]] != 0)


@kernel
def relax(
    starts: Ints,
    columns: Ints,
    blocks: Numbers,
    pairs: Ints,
    inverses: Numbers,
    b: Numbers,
    before: Numbers,
    x: Numbers,
    way: int,
    first: int,
    end: int,
) -> None:
    """A block Gauss-Seidel sweep into x, or a product. They differ only in which couplings they take, and from where.

    UP sweeps from zero, in the rows' order, and does not look at the rows before `first`. DOWN sweeps from `before`,
    against that order, and sees of other threads' rows only `before`. PRODUCT gives A before. REMAINDER gives
    b - A before, where `before` came from UP: only the couplings that it left out remain.
    """
    fields = x.shape[1]
    left = np.empty(fields, x.dtype)
    left[0] = 0.0
    zero = left[0]
    is_sweep = way < PRODUCT
    # Two ions that meet only through the potential: their sums stay in registers.
    is_salt = fields == 3 and len(pairs) == 7 and pairs[1, 1] == 2 and pairs[2, 1] == 1 and pairs[4, 0] == 2
    for count in range(end - first):
        row = end - 1 - count if way == DOWN else first + count
        # The columns from `low` up to `high` are those that a sweep has just renewed.
        low, high = (row + 1, end) if way == DOWN else (first, first if way == PRODUCT else row)
        if fields == 1:
            total = zero
            for entry in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
                column = np.uintp(columns[entry])
                if low <= columns[entry] < high:
                    if is_sweep:
                        total += blocks[entry, 0] * x[column, 0]
                elif way != UP and (columns[entry] != row or way == PRODUCT):
                    total += blocks[entry, 0] * before[column, 0]
            x[row, 0] = inverses[row, 0, 0] * (b[row, 0] - total) if is_sweep else total if way == PRODUCT else -total
            continue
        if is_salt:
            s0 = s1 = s2 = zero
            for entry in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
                column = np.uintp(columns[entry])
                if low <= columns[entry] < high:
                    if not is_sweep:
                        continue
                    x0, x1, x2 = x[column, 0], x[column, 1], x[column, 2]
                elif way == UP or (columns[entry] == row and way != PRODUCT):
                    continue
                else:
                    x0, x1, x2 = before[column, 0], before[column, 1], before[column, 2]
                s0 += blocks[entry, 0] * x0 + blocks[entry, 1] * x2
                s1 += blocks[entry, 2] * x1 + blocks[entry, 3] * x2
                s2 += blocks[entry, 4] * x0 + blocks[entry, 5] * x1 + blocks[entry, 6] * x2
            left[0], left[1], left[2] = s0, s1, s2
        else:
            for p in range(fields):
                left[p] = 0.0
            for entry in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
                column = np.uintp(columns[entry])
                is_renewed = low <= columns[entry] < high
                if not is_sweep if is_renewed else way == UP or (columns[entry] == row and way != PRODUCT):
                    continue
                for k in range(len(pairs)):
                    field = np.uintp(pairs[k, 1])
                    value = x[column, field] if is_renewed else before[column, field]
                    left[np.uintp(pairs[k, 0])] += blocks[entry, k] * value
        for p in range(fields):
            if is_sweep:
                total = inverses[row, p, 0] * (b[row, 0] - left[0])
                for q in range(1, fields):
                    total += inverses[row, p, q] * (b[row, q] - left[q])
                x[row, p] = total
            else:
                x[row, p] = left[p] if way == PRODUCT else -left[p]


@kernel
def add_transferred(
    starts: Ints, columns: Ints, shares: Floats, x: Numbers, out: Numbers, first: int, end: int
) -> None:
    """out += P x, for a matrix P of plain numbers."""
    for row in range(first, end):
        for p in range(x.shape[1]):
            total = out[row, p]
            for entry in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
                total += shares[entry] * x[np.uintp(columns[entry]), p]
            out[row, p] = total


@kernel
def galerkin_product(
    restriction: tuple[Ints, Ints, Floats],
    fine: tuple[Ints, Ints, Numbers],
    interpolation: tuple[Ints, Ints, Floats],
    coarse: tuple[Ints, Ints, Numbers],
    block: tuple[int, ...],
    most: int,
    first: int,
    end: int,
) -> None:
    """coarse = restriction fine interpolation, a row at a time. Each is given by its starts, columns and entries.

    A row of restriction times fine has `reached` some columns, `most` at most, and its entries there are `sums`.
    `slots` has each fine column's place among them, or `most`. `block` is as long as a block, which the compiler then
    knows. The loops have no branches, since those could not be foreseen.
    """
    starts, columns, blocks = fine
    coarse_starts, coarse_columns, coarse_blocks = coarse
    width, unused = len(block), np.uint32(most)
    slots, reached = np.full(len(starts), unused), np.empty(most + 1, np.uint32)
    sums, totals = np.zeros((most, width), blocks.dtype), np.zeros((len(coarse_starts), width), blocks.dtype)
    for row in range(first, end):
        count = np.uint32(0)
        for term in range(np.uintp(restriction[0][row]), np.uintp(restriction[0][row + 1])):
            node, share = np.uintp(restriction[1][term]), restriction[2][term]
            for entry in range(np.uintp(starts[node]), np.uintp(starts[node + np.uintp(1)])):
                column = np.uintp(columns[entry])
                slots[column] = slot = min(slots[column], count)
                reached[slot] = column
                count = np.uint32(count + (slot == count))
                for k in range(width):
                    sums[slot, k] += share * blocks[entry, k]
        for slot in range(count):
            node = np.uintp(reached[slot])
            slots[node] = unused
            for term in range(np.uintp(interpolation[0][node]), np.uintp(interpolation[0][node + np.uintp(1)])):
                column, share = np.uintp(interpolation[1][term]), interpolation[2][term]
                for k in range(width):
                    totals[column, k] += share * sums[slot, k]
            for k in range(width):
                sums[slot, k] = 0
        for place in range(coarse_starts[row], coarse_starts[row + 1]):
            for k in range(width):
                coarse_blocks[place, k] = totals[coarse_columns[place], k]
                totals[coarse_columns[place], k] = 0
