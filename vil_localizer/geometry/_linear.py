"""Small dense linear algebra for kernels, where a LAPACK call costs more than the arithmetic."""

import math

from .._jit import kernel
from .._types import Array


@kernel
def cholesky(A: Array, n: int) -> bool:
    """Factor the lower triangle of A[:n, :n] in place; False unless positive definite."""
    for i in range(n):
        for j in range(i + 1):
            total = A[i, j]
            for k in range(j):
                total -= A[i, k] * A[j, k]
            if i > j:
                A[i, j] = total / A[j, j]
            elif total > 0.0:
                A[i, i] = math.sqrt(total)
            else:
                return False
    return True


@kernel
def solve_lower(L: Array, x: Array, n: int) -> None:
    """Replace x by the inverse of L times x."""
    for i in range(n):
        total = x[i]
        for k in range(i):
            total -= L[i, k] * x[k]
        x[i] = total / L[i, i]


@kernel
def solve_factored(L: Array, x: Array, n: int) -> None:
    """Replace x by the inverse of L Lᵀ times x."""
    solve_lower(L, x, n)
    for i in range(n - 1, -1, -1):
        total = x[i]
        for k in range(i + 1, n):
            total -= L[k, i] * x[k]
        x[i] = total / L[i, i]


@kernel
def multiply(A: Array, B: Array, out: Array) -> None:
    for i in range(A.shape[0]):
        for j in range(B.shape[1]):
            out[i, j] = 0.0
        for k in range(A.shape[1]):
            factor = A[i, k]
            if factor != 0.0:
                for j in range(B.shape[1]):
                    out[i, j] += factor * B[k, j]


@kernel
def copy_matrix(source: Array, target: Array) -> None:
    """Slice assignment does the same, but takes seconds longer to compile."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]
