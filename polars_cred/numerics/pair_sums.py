"""Sums by a pair of codes, as a dense matrix where that takes little room and else a sparse one."""

from __future__ import annotations

from typing import Any

import numpy as np

from polars_cred.numerics.arrays import Floats, Ints, sum_by

Matrix = Any  # Dense or sparse.

_ALWAYS_DENSE = 1 << 16  # Values: such a matrix stays in the processor's cache.
_NEVER_DENSE = 1 << 24  # Values: 128 MB.
_SPARSEST = 20  # Values for each addend, past which a dense matrix is mostly zeros.
_MOST_WAITING = 1 << 21  # Addends that wait for the matrix to be made or to be added to.


class PairSums:
    """They add up with `+`, which uses up both sides.

    A large matrix is dear to make and to add, so few addends wait until they can go into one.
    """

    def __init__(self, first: Ints, second: Ints, values: Floats, shape: tuple[int, int]) -> None:
        codes = second
        if shape[0] > 1:
            codes = np.multiply(first, shape[1], dtype=np.intp)
            codes += second
        self._shape, self._size = shape, shape[0] * shape[1]
        self._matrix: Matrix = None
        self._waiting = [(codes, values)]
        if self._size <= max(_ALWAYS_DENSE, 2 * len(codes)):
            self._enter()

    def __add__(self, other: PairSums) -> PairSums:
        self._waiting += other._waiting
        if self._matrix is None:
            self._matrix = other._matrix
        elif other._matrix is not None:
            self._matrix += other._matrix
        if self._is_dense() or self._addends() > max(
            _MOST_WAITING, getattr(self._matrix, "nnz", 0)
        ):
            self._enter()
        return self

    def _addends(self) -> int:
        return sum(len(codes) for codes, _ in self._waiting)

    def _is_dense(self) -> bool:
        room = max(_ALWAYS_DENSE, min(_NEVER_DENSE, _SPARSEST * self._addends()))
        return self._size <= room if self._matrix is None else isinstance(self._matrix, np.ndarray)

    def _enter(self) -> None:
        """Every way checks its indices, as a CSR matrix that is made from its arrays would not."""
        from scipy.sparse import coo_array

        if self._is_dense():
            if self._matrix is None:
                self._matrix = sum_by(*self._waiting.pop(0), self._size).reshape(self._shape)
            self._matrix = np.ascontiguousarray(self._matrix)
            for codes, values in self._waiting:
                np.add.at(self._matrix.reshape(-1), codes, values)
        elif self._waiting:
            codes, values = map(np.concatenate, zip(*self._waiting, strict=True))
            new = coo_array((values, np.divmod(codes, self._shape[1])), shape=self._shape).tocsr()
            self._matrix = new if self._matrix is None else self._matrix + new
        self._waiting = []

    def matrix(self) -> Matrix:
        """(first codes, second codes)"""
        self._enter()
        return self._matrix
