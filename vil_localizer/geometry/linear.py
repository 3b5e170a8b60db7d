"""Small dense linear algebra that numpy lacks, or where a call costs more than the arithmetic.

SciPy has these, but importing it would add a quarter to a node's start.
"""

import math

import numpy as np

from .._base import Array
from .._jit import kernel


@kernel
def argmax(values: Array) -> int:
    """Loading a kernel that calls numpy's would import SciPy."""
    best = 0
    for i in range(len(values)):
        best = i if values[i] > values[best] else best
    return best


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
def solve_lower_columns(L: Array, X: Array) -> None:
    """Replace X by the inverse of L times X."""
    for i in range(len(X)):
        current = X[i]
        for k in range(i):
            factor, earlier = L[i, k], X[k]
            for j in range(len(current)):
                current[j] -= factor * earlier[j]
        for j in range(len(current)):
            current[j] /= L[i, i]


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
def pivoted_root(A: Array, tolerance: float) -> Array:
    """R with RᵀR = A, for a semidefinite A. Columns beyond the square are carried along.

    It has a row for each pivot above `tolerance`, the largest first.
    """
    n, width = A.shape
    R, left = np.zeros((n, width)), np.empty(n)
    for j in range(n):
        left[j] = A[j, j]
    for rank in range(n):
        pivot, current = argmax(left), R[rank]
        if not left[pivot] > tolerance:
            return R[:rank]
        for k in range(rank):
            factor, earlier = R[k, pivot], R[k]
            for j in range(width):
                current[j] += factor * earlier[j]
        gain = 1.0 / math.sqrt(left[pivot])
        for j in range(width):
            current[j] = gain * (A[pivot, j] - current[j])
        for j in range(n):
            current[j] *= left[j] > -np.inf
            left[j] -= current[j] ** 2
        left[pivot] = -np.inf
    return R


@kernel
def _inverse_root(B: Array) -> Array:
    """W with W B Wᵀ = I; empty unless B is positive definite."""
    L, W = B.copy(), np.eye(len(B))
    if not cholesky(L, len(L)):
        return W[:0]
    solve_lower_columns(L, W)
    return W


def generalized_eigh(A: Array, B: Array) -> tuple[Array, Array]:
    """Rising λ and columns v with A v = λ B v and vᵀ B v = 1. Raises LinAlgError, as numpy does."""
    W = _inverse_root(np.ascontiguousarray(B))
    if len(W) == 0:
        raise np.linalg.LinAlgError("not positive definite")
    values, vectors = np.linalg.eigh(W @ A @ W.T)
    return values, W.T @ vectors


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


@kernel
def sort_in_place(values: Array) -> None:
    """Shell's; numba's own takes seconds to compile."""
    gap = len(values)
    while gap > 1:
        gap = gap // 3 + 1
        for i in range(gap, len(values)):
            value, at = values[i], i
            while at >= gap and values[at - gap] > value:
                values[at], at = values[at - gap], at - gap
            values[at] = value
