"""The one loop in which multigrid spends most of its time, written in vector instructions.

Left to itself, the compiler vectorises each product apart, with tests for overlap, a scalar remainder and a store. On
lines of a hundred nodes that costs more than the arithmetic. Here a sum stays in registers over all its products.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from ghostfem.arrays import Ints, Numbers

# Entries that are worked on at once, in the first width that a line is long enough for. LLVM splits such a vector to
# suit the processor.
_WIDTHS = (16, 4, 1)


def sum_products(
    out: Numbers, at: int, base: Numbers, base_at: int, sign: float, a: Numbers, x: Numbers, terms: Ints, length: int
) -> None:
    """out[at + i] = base[base_at + i] + sign * sum over the terms (j, k) of a[j + i] x[k + i], for i < length.

    Arrays are contiguous and are indexed as if flat. What is written must not overlap what is read. Kernels get the
    compiled version below, and this one says what that does.
    """
    total = sum(a.flat[j : j + length] * x.flat[k : k + length] for j, k in terms)
    out.flat[at : at + length] = base.flat[base_at : base_at + length] + sign * total


@type_callable(sum_products)
def _typing(context: Any) -> Callable[..., Any]:
    def result(
        out: Any, at: Any, base: Any, base_at: Any, sign: Any, a: Any, x: Any, terms: Any, length: Any
    ) -> types.NoneType | None:
        is_contiguous = all(array.layout == "C" for array in (out, base, a, x, terms))
        is_of_one_type = {array.dtype for array in (out, base, a, x)} in ({types.float64}, {types.complex128})
        return types.none if is_contiguous and is_of_one_type else None

    return result


_ARRAY, _INDEX = types.Array, types.Integer


@lower_builtin(sum_products, _ARRAY, _INDEX, _ARRAY, _INDEX, types.float64, _ARRAY, _ARRAY, _ARRAY, _INDEX)
def _lowering(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[Any]) -> Any:
    out, at, base, base_at, sign, a, x, terms, length = (
        context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    )
    index = length.type
    count = builder.extract_value(terms.shape, 0)

    def work_in(lanes: _Lanes) -> None:
        last = builder.sub(length, index(lanes.width))
        total = cgutils.alloca_once(builder, lanes.type)
        with cgutils.for_range_slice(builder, index(0), length, index(lanes.width)) as (start, _):
            # The last vector is moved back to end with the line, and so works out some entries a second time.
            i = builder.select(builder.icmp_signed("<", start, last), start, last)
            builder.store(lanes.type(None), total)
            with cgutils.for_range(builder, count) as term:
                row = builder.gep(terms.data, [builder.mul(term.index, index(2))])
                j, k = (builder.load(builder.gep(row, [index(column)])) for column in range(2))
                builder.store(lanes.plus_product(builder.load(total), lanes.at(a, j, i), lanes.at(x, k, i)), total)
            result = builder.fadd(lanes.load(lanes.at(base, base_at, i)), lanes.scaled(builder.load(total), sign))
            builder.store(result, lanes.at(out, at, i), align=8)

    for wider, width in pairwise((2**62, *_WIDTHS)):
        fits = builder.icmp_signed(">=", length, index(width))
        with builder.if_then(builder.and_(fits, builder.icmp_signed("<", length, index(wider)))):
            work_in(_Lanes(builder, width, is_complex=signature.args[0].dtype == types.complex128))
    return context.get_dummy_value()


class _Lanes:
    """Writes the instructions for vectors of `width` numbers. A complex one takes two lanes, the real part first."""

    def __init__(self, builder: ir.IRBuilder, width: int, *, is_complex: bool) -> None:
        self._builder = builder
        self._is_complex = is_complex
        self.width = width
        self.type = ir.VectorType(ir.DoubleType(), width * (1 + is_complex))

    def at(self, array: Any, start: ir.Value, i: ir.Value) -> ir.Value:
        """The address of the vector that begins with array.flat[start + i]."""
        entry = self._builder.gep(array.data, [self._builder.add(start, i)])
        return self._builder.bitcast(entry, self.type.as_pointer())

    def load(self, address: ir.Value) -> ir.Value:
        return self._builder.load(address, align=8)

    def scaled(self, vector: ir.Value, factor: ir.Value) -> ir.Value:
        first = self._builder.insert_element(self.type(None), factor, ir.IntType(32)(0))
        return self._builder.fmul(vector, self._picked(first, lambda lane: 0))

    def plus_product(self, total: ir.Value, one_address: ir.Value, other_address: ir.Value) -> ir.Value:
        one, other = self.load(one_address), self.load(other_address)
        if not self._is_complex:
            return self._fused(total, one, other)
        # (p + iq) z = p z + q (i z)
        p, q = self._picked(one, lambda lane: lane & ~1), self._picked(one, lambda lane: lane | 1)
        turned = self._builder.fmul(self._picked(other, lambda lane: lane ^ 1), self.type([-1.0, 1.0] * self.width))
        return self._fused(self._fused(total, p, other), q, turned)

    def _fused(self, total: ir.Value, one: ir.Value, other: ir.Value) -> ir.Value:
        return self._builder.fadd(total, self._builder.fmul(one, other, flags=["contract"]), flags=["contract"])

    def _picked(self, vector: ir.Value, source_of: Callable[[int], int]) -> ir.Value:
        sources = [source_of(lane) for lane in range(self.type.count)]
        return self._builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(sources))(sources))
