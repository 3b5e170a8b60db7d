"""The filter's state: named blocks, and the one covariance of all their errors."""

import builtins
import math
from collections.abc import Mapping
from typing import Protocol, TypeVar

import numpy as np

from ..._base import Array, block_diagonal
from ...geometry import solve_lower_columns


class Block(Protocol):
    @property
    def size(self) -> int:
        """The length of the block's error."""

    def correct(self, error: Array) -> None: ...


_SomeBlock = TypeVar("_SomeBlock", bound=Block)


class DivergedError(ArithmeticError):
    """An update is not finite, or the covariance is no longer positive definite."""


class State:
    """The blocks' joint error. No other class knows where a block's error is in `P`.

    The error has this `mean` and covariance `P`. The mean is zero unless blocks are held: all
    values are then the estimate given that those blocks are where they were when they were held.
    """

    def __init__(self) -> None:
        self.P: Array = np.zeros((0, 0))
        self.mean: Array = np.zeros(0)
        self.held: dict[Block, Array] = {}  # with the covariance of the hold
        self._considered: tuple[Block, ...] = ()
        self._slices: dict[Block, slice] = {}
        self._moved: dict[Block, Array] = {}  # since it was held
        self._columns: dict[tuple[Block, ...], Array] = {}  # for as long as the slices stay
        self._holds = np.zeros((0, 0))  # the covariances of `held`, along a diagonal

    def __len__(self) -> int:
        return len(self.P)

    def slice(self, block: Block) -> builtins.slice:
        return self._slices[block]

    def columns(self, *blocks: Block) -> Array:
        if blocks not in self._columns:
            every = np.arange(len(self))
            self._columns[blocks] = np.concatenate([every[self._slices[each]] for each in blocks])
        return self._columns[blocks]

    def covariance(self, *blocks: Block) -> Array:
        columns = self.columns(*blocks)
        return self.P.take(columns, axis=0).take(columns, axis=1)

    def spread(self, J: Array) -> Array:
        """The mean square error of J times the state, whether or not the holds are right."""
        mean = J @ self.mean
        return J @ self.P @ J.T + mean[:, None] * mean

    def spread_if_held(self, J: Array) -> Array:
        """The covariance of J times the state, given that the held blocks are right."""
        cross = J @ self.P
        return self._less_what_holds_tell(cross @ J.T, cross)

    def covariance_if_held(self, *blocks: Block) -> Array:
        columns = self.columns(*blocks)
        cross = self.P.take(columns, axis=0)
        return self._less_what_holds_tell(cross.take(columns, axis=1), cross)

    def hold(self, block: Block, covariance: Array, moved: Array | float = 0.0) -> None:
        """Hold the block at its present value, less what it has already `moved` from there."""
        self.held[block], self._moved[block] = covariance, np.zeros(block.size) + moved
        self._holds = block_diagonal([*self.held.values()])

    def release(self, block: Block) -> None:
        del self.held[block], self._moved[block]
        self._holds = block_diagonal([*self.held.values()])
        self._recentre()

    def jacobian(self, parts: Mapping[Block, Array]) -> Array:
        """A derivative by the whole state, from those by some blocks."""
        J = np.zeros((len(next(iter(parts.values()))), len(self)))
        for block, part in parts.items():
            J[:, self._slices[block]] = part
        return J

    def add(self, block: _SomeBlock, covariance: Array) -> _SomeBlock:
        """Declare a block whose error is independent of all others."""
        rows = self._slices[block] = slice(len(self), len(self) + block.size)
        P, self.P = self.P, np.zeros((rows.stop, rows.stop))
        self.P[: rows.start, : rows.start], self.P[rows, rows] = P, covariance
        self.mean = np.append(self.mean, np.zeros(block.size))
        return block

    def consider(self, block: _SomeBlock) -> _SomeBlock:
        """Declare a Schmidt block: updates allow for its error, but never learn it."""
        self._considered += (block,)
        return self.add(block, np.zeros((block.size, block.size)))

    def extend(self, block: Block, J: Array, noise: Array | float = 0.0) -> None:
        """The block has grown at its end, by an error that is J times the state's, plus noise."""
        end, size = self._slices[block].stop, len(self)
        self._select(
            np.concatenate([np.arange(end), np.full(len(J), size - 1), np.arange(end, size)])
        )
        grown = np.hstack([J[:, :end], np.zeros((len(J), len(J))), J[:, end:]])
        self._replace(slice(end, end + len(J)), grown, noise)

    def marginalize(self, block: Block, part: Array) -> None:
        """The block has lost these entries of its error."""
        self._select(np.delete(np.arange(len(self)), self._slices[block].start + part))

    def transform(self, block: Block, J: Array, noise: Array | float = 0.0) -> None:
        """The block's error becomes J times the state's, plus noise."""
        self._replace(self._slices[block], J, noise)

    def add_noise(self, block: Block, covariance: Array) -> None:
        self.P[self._slices[block], self._slices[block]] += covariance

    def update(self, H: Array, residual: Array, max_chi2: float = math.inf) -> bool:
        """Apply a measurement with unit noise, unless its Mahalanobis distance is too large."""
        HP = H @ self.P
        try:
            factor = np.linalg.cholesky(HP @ H.T + np.eye(len(H)))
        except np.linalg.LinAlgError:
            raise DivergedError from None
        whitened = np.column_stack([HP, residual - H @ self.mean])
        solve_lower_columns(factor, whitened)
        gain_root, innovation = whitened[:, :-1], whitened[:, -1]
        if not math.isfinite(chi2 := innovation @ innovation):
            raise DivergedError
        if chi2 > max_chi2:
            return False
        learned, shift = gain_root.T @ gain_root, innovation @ gain_root
        if self._considered:
            columns = self.columns(*self._considered)
            learned[columns[:, None], columns], shift[columns] = 0.0, 0.0
        self.P -= learned
        self.P = 0.5 * (self.P + self.P.T)
        self.mean += shift
        self._recentre()
        return True

    def chi2(self, H: Array, residual: Array, noise: Array | float = 0.0) -> float:
        """The squared Mahalanobis distance of a measurement whose noise is unit plus `noise`."""
        innovation = residual - H @ self.mean
        return float(
            innovation @ np.linalg.solve(H @ self.P @ H.T + np.eye(len(H)) + noise, innovation)
        )

    def _hold_innovation(self) -> Array:
        return self.covariance(*self.held) + self._holds

    def _less_what_holds_tell(self, covariance: Array, cross: Array) -> Array:
        """Condition a covariance on the holds. `cross` is its covariance with the whole state."""
        if not self.held:
            return covariance
        with_held = cross.take(self.columns(*self.held), axis=1)
        return covariance - with_held @ np.linalg.solve(self._hold_innovation(), with_held.T)

    def _recentre(self) -> None:
        """Move the values to the mean, less what measuring the held blocks would take back."""
        error = self.mean.copy()
        if self.held:
            columns = self.columns(*self.held)
            strain = self.mean[columns] + np.concatenate([*self._moved.values()])
            error -= self.P[:, columns] @ np.linalg.solve(self._hold_innovation(), strain)
        for block, part in self._slices.items():
            if block in self._considered or (block in self.held and not self.held[block].any()):
                error[part] = 0.0
                continue
            if block in self.held:
                self._moved[block] += error[part]
            block.correct(error[part])
        self.mean -= error

    def _replace(self, rows: builtins.slice, J: Array, noise: Array | float) -> None:
        cross, self.mean[rows] = J @ self.P, J @ self.mean
        self.P[rows], self.P[:, rows] = cross, cross.T
        self.P[rows, rows] = cross @ J.T + noise

    def _select(self, rows: Array) -> None:
        self.P, self.mean, start = self.P.take(rows, axis=0).take(rows, axis=1), self.mean[rows], 0
        for block in self._slices:
            self._slices[block], start = slice(start, start + block.size), start + block.size
        self._columns.clear()
        assert start == len(self.P)
