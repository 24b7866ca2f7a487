"""The sum of products in vector instructions, against its plain definition and against a loop."""

import numba
import numpy as np
import pytest

from ghostfem.linalg.products import sum_products

random = np.random.default_rng(0)


@numba.njit
def compiled_sum(out, at, base, base_at, sign, a, x, terms, length):
    sum_products(out, at, base, base_at, sign, a, x, terms, length)


@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("function", [sum_products, compiled_sum], ids=["plain", "compiled"])
def test_every_length_is_summed_and_nothing_else_is_written(function, imaginary):
    base, a, x = random.normal(size=(3, 2, 60)) + imaginary * random.normal(size=(3, 2, 60))
    for length in range(1, 51):
        terms = random.integers(0, 70, (length % 5, 2))
        out, expected = np.full((2, 2, 60), 7.0 + 0 * imaginary)
        for i in range(length):
            expected.flat[33 + i] = base.flat[5 + i] - 2 * sum(a.flat[j + i] * x.flat[k + i] for j, k in terms)
        function(out, 33, base, 5, -2.0, a, x, terms, length)
        assert out == pytest.approx(expected, rel=1e-12)


def test_arrays_with_gaps_or_of_mixed_types_are_refused():
    whole, terms = np.zeros(8), np.zeros((1, 2), np.intp)
    for x in (whole[::2], whole + 0j):
        with pytest.raises(numba.TypingError):
            compiled_sum(whole, 0, whole, 0, 1.0, whole, x, terms, 2)
