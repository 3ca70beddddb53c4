"""The convex programs behind the solved tables of the log link.

Each has a constraint for every p in [0, 1]. It is solved on a grid; the table's true peaks are
added to the grid; and that repeats until the table as stored passes. A solver's status is never
taken as evidence, since on these programs solvers report success far from the optimum.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.special import xlogy

from alft.estimators import curves
from alft.estimators.links import Array, LogLink
from alft.estimators.remez import least_bias

SLACK = 2e-4
"""The share of a bias limit that is left free for peaks between the grid points."""
AQP_TIE = 1.02
"""Second moments within this factor of the least count as tied."""


class SolverFailed(ArithmeticError):
    """No table that passes its check was found."""


@dataclass(frozen=True)
class _Unknown:
    """A table that is being solved for, in units that keep the solver's numbers near 1."""

    entries: cp.Expression
    """The table, divided by its scale."""
    error: cp.Expression
    """p·P(p) − p·log p on the grid, divided by the unit of bias."""


_Program = Callable[[_Unknown], tuple[cp.Expression, list[cp.Constraint], cp.Expression]]
"""Gives what to minimise, the other constraints, and the limit on |error|."""


def _chances(samples: int, grid: Array) -> sparse.csr_array:
    chances = curves.bernstein(samples, grid)
    return sparse.csr_array(np.where(chances > 1e-13, chances, 0))


def _unknown(samples: int, grid: Array, unit: float, scale: float) -> _Unknown:
    target = xlogy(grid, grid) / unit
    variable = cp.Variable(samples + 1)
    if scale <= _plain_scale(samples):
        weights = sparse.diags_array(grid * scale / unit) @ _chances(samples, grid)
        return _Unknown(variable, weights @ variable - target)
    # Large entries cancel almost wholly in P. Along the singular vectors each direction can be
    # scaled by whichever it moves more, the entries or the error, and the solver sees neither.
    weights = grid[:, None] * curves.bernstein(samples, grid) * scale / unit
    left, singular, right = np.linalg.svd(weights, full_matrices=False)
    step = 1 / np.maximum(singular, 1)
    centre = step**2 * singular * (left.T @ target)
    return _Unknown(
        (right.T * step) @ variable + right.T @ centre,
        (left * (singular * step)) @ variable + (left @ (singular * centre) - target),
    )


def _plain_scale(samples: int) -> float:
    """About the largest entry of a table that does not oscillate."""
    return 2 + float(np.log(samples))


def _smooth_points(samples: int) -> int:
    """Enough grid points to follow the expectation of a table that does not oscillate."""
    return 30 + int(10 * np.sqrt(samples))


def _solve(
    samples: int, program: _Program, unit: float, scale: float, slack: float = SLACK
) -> Array:
    """Solve until no peak of the error passes the program's limit by more than `slack`."""
    oscillates = scale > _plain_scale(samples)
    grid = curves.crowded_grid(2 * samples + 100 if oscillates else _smooth_points(samples))[1:]
    for _ in range(30):
        unknown = _unknown(samples, grid, unit, scale)
        objective, constraints, limit = program(unknown)
        error = cp.Variable(len(grid))  # Named, so that its dense rows appear once, not twice.
        constraints += [error == unknown.error, error <= limit, -limit <= error]
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                # QDLDL is single-threaded, so repeatable, and here also the faster method.
                problem = cp.Problem(cp.Minimize(objective), constraints)
                problem.solve(cp.CLARABEL, direct_solve_method="qdldl")
        except cp.SolverError:
            break
        if unknown.entries.value is None:
            break
        table = scale * unknown.entries.value
        points, heights = curves.peaks(_error_size(table), samples)
        allowed = unit * float(limit.value)
        if heights.max() <= allowed * (1 + slack):
            return np.asarray(table)
        grid = _refined(grid, points[heights > allowed])
    raise SolverFailed(f"No table for {samples} samples passed its check.")


def _refined(grid: Array, peaks: Array) -> Array:
    """The grid with these peaks, and points beside each, where it will move to next."""
    around = np.r_[0, grid, 1]
    above = np.searchsorted(around, peaks).clip(1, len(around) - 1)
    beside = [peaks + (around[side] - peaks) / 3 for side in (above - 1, above)]
    return np.union1d(grid, np.concatenate([peaks, *beside]))


def _error_size(table: Array) -> curves.Curve:
    return lambda p: np.abs(curves.weighted_error(table, LogLink(), p))


def monotone_table(samples: int) -> Array:
    """The least-biased table that never decreases.

    The rare answers alone set that bias, which leaves most entries free. Of the tables that tie,
    this is the one of least mean square error.
    """
    scale, unit = _plain_scale(samples), 0.06 / samples
    moments = _Moments(samples, scale)

    def least(table: _Unknown) -> tuple[cp.Expression, list[cp.Constraint], cp.Expression]:
        limit = cp.Variable()
        return limit, [cp.diff(table.entries) >= 0], limit

    budget = curves.bias(_solve(samples, least, unit, scale), LogLink())

    def calmest(table: _Unknown) -> tuple[cp.Expression, list[cp.Constraint], cp.Expression]:
        squares, constraints = moments.squares(table)
        objective = cp.mean(moments.weighted_square_error(table, squares))
        return objective, [*constraints, cp.diff(table.entries) >= 0], cp.Constant(1 + SLACK)

    # The solver meets its constraints only to a tolerance; the promise is exact.
    return np.maximum.accumulate(_solve(samples, calmest, budget, scale))


def bounded_minimax_table(samples: int, max_entry: float) -> Array:
    """The least-biased table, to within 1%, with no entry beyond ±max_entry."""

    def program(table: _Unknown) -> tuple[cp.Expression, list[cp.Constraint], cp.Expression]:
        limit = cp.Variable()
        return limit, [table.entries <= 1 - 1e-6, table.entries >= -1 + 1e-6], limit

    return _solve(samples, program, least_bias(samples), max_entry, slack=0.01)


def grid_minimax_table(samples: int, points: int = 2000) -> Array:
    """The paper's linear program (section 5.2) as written, on a grid that crowds toward 0.

    It is here to be compared with the exchange algorithm. From about 24 samples on, the solver
    reports success well above the optimum.
    """
    grid = curves.crowded_grid(points)
    table, limit = cp.Variable(samples + 1), cp.Variable()
    error = (grid[:, None] * curves.bernstein(samples, grid)) @ table - xlogy(grid, grid)
    cp.Problem(cp.Minimize(limit), [error <= limit, -error <= limit]).solve(cp.SCIPY)
    if table.value is None:
        raise SolverFailed(f"The grid LP found no table for {samples} samples.")
    return np.asarray(table.value)


def aqp_table(samples: int, budget: float) -> Array:
    """The paper's AQP (section 6.2), with its many near-optima told apart.

    At looser budgets c₀² alone sets the objective, and any zigzag below it is optimal. So of the
    tables within AQP_TIE of the least second moment, take the one of least max p·E[(t − log p)²].
    """
    rough = _least_second_moment(samples, budget)
    least = curves.second_moment(rough)
    if least < 1e-8:  # The budget admits the table of zeros.
        return np.zeros(samples + 1)
    scale = np.sqrt(least) if least > (2 * _plain_scale(samples)) ** 2 else _plain_scale(samples)
    moments = _Moments(samples, scale)

    def program(table: _Unknown) -> tuple[cp.Expression, list[cp.Constraint], cp.Expression]:
        squares, constraints = moments.squares(table)
        constraints.append(moments.chances @ squares <= AQP_TIE * least / scale**2)
        error = moments.weighted_square_error(table, squares)
        # A maximum leaves the entries far from its peak free; a little of the mean settles them.
        return cp.max(error) + 0.01 * cp.mean(error), constraints, cp.Constant(1 / (1 + SLACK))

    return _solve(samples, program, budget, scale)


def _least_second_moment(samples: int, budget: float) -> Array:
    # Tight budgets need entries of up to millions. The solver finds them only at about their scale.
    for scale in _plain_scale(samples) * 30.0 ** np.arange(6):
        moments = _Moments(samples, scale)

        def program(
            table: _Unknown, moments: _Moments = moments
        ) -> tuple[cp.Expression, list[cp.Constraint], cp.Expression]:
            squares, constraints = moments.squares(table)
            return cp.max(moments.chances @ squares), constraints, cp.Constant(1 / (1 + SLACK))

        try:
            table = _solve(samples, program, budget, scale)
        except SolverFailed:
            continue
        if curves.second_moment(table) <= (10 * scale) ** 2:
            return table
    raise SolverFailed(f"No table for {samples} samples with a bias of {budget:.3g} was found.")


class _Moments:
    """Second moments on a grid. With a variable above each squared entry, they are linear."""

    def __init__(self, samples: int, scale: float) -> None:
        self.samples, self.scale = samples, scale
        self.grid = curves.crowded_grid(_smooth_points(samples))
        self.chances = _chances(samples, self.grid)

    def squares(self, table: _Unknown) -> tuple[cp.Variable, list[cp.Constraint]]:
        squares = cp.Variable(self.samples + 1)
        return squares, [cp.square(table.entries) <= squares]

    def weighted_square_error(self, table: _Unknown, squares: cp.Variable) -> cp.Expression:
        """p·E[(t − log p)²] at each grid point, in units that suit the solver."""
        p, chances = self.grid[1:], self.chances[1:]
        log = np.log(p) / self.scale
        error = chances @ squares - cp.multiply(2 * log, chances @ table.entries) + log**2
        return cp.multiply(p * _plain_scale(self.samples) ** 2, error)
