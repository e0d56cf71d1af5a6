"""Solve a program's matrices with Clarabel, with the entropy term as exponential cones."""

from collections.abc import Mapping
from typing import Any

import clarabel
import numpy as np
from scipy.sparse import csc_array

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.space import Floats, Mask
from psrl_pyomo.solvers.matrices import Answer, Numbers, Program, objective_scale
from psrl_pyomo.solvers.outcome import Outcome

OUTCOMES = {
    "Solved": Outcome.OPTIMAL,
    "PrimalInfeasible": Outcome.INFEASIBLE,
    "DualInfeasible": Outcome.UNBOUNDED,
    "MaxTime": Outcome.TIMED_OUT,
    "MaxIterations": Outcome.TIMED_OUT,
}
DEFAULTS = {"verbose": False, "max_threads": 1}
RETRIES: tuple[dict[str, Any], ...] = (
    {
        "iterative_refinement_enable": False,
        "static_regularization_constant": 1e-10,  # With its own 1e-8, large duals stall it at "almost solved".
        **dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 1e-9),
    },
    {},
    {"max_step_fraction": 0.9, "min_switch_step_length": 1e-3},
    {"max_step_fraction": 0.7, "equilibrate_enable": False},
)
ALMOST_GAP = 1e-6


class ClarabelSolver:
    """Clarabel solves min q·z with A z + s = b and s in a product of cones. Here z is x, then u, then v.

    With t = ξ + η, the term ξ log t is t log t − η log t. So u ≥ t log t and v ≤ log t restate it.
    """

    attempts = len(RETRIES)

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        """Try each option on a tiny model. Clarabel checks some only then, and its panic is no Exception."""
        for name, value in options.items():
            settings, one = _settings({**DEFAULTS, name: value}), csc_array(np.ones((1, 1)))
            try:
                clarabel.DefaultSolver(one, np.ones(1), one, np.ones(1), [clarabel.NonnegativeConeT(1)], settings)
            except KeyboardInterrupt:
                raise
            except BaseException:
                raise _refusal(name, value) from None

    def __init__(self, program: Program, options: Mapping[str, Any]) -> None:
        self._program = program
        self._settings = [_settings({**DEFAULTS, **retry, **options}) for retry in RETRIES]
        terms = 0 if program.entropy is None else program.entropy.occupation.shape[0]
        size = program.n_columns + 2 * terms
        self._no_quadratic = csc_array((size, size))
        self._layout: _Layout | None = None

    def solve(self, numbers: Numbers, attempt: int) -> Answer:
        program, entropy = self._program, self._program.entropy
        lower = np.concatenate([numbers.lower, numbers.floor])
        upper = np.concatenate([numbers.upper, numbers.ceiling])
        equal = lower == upper
        sides = np.stack([equal, ~equal & (upper < np.inf), ~equal & (lower > -np.inf)])
        sides[1:, : program.n_rows] &= ~_implied_by_signs(program, numbers)
        if self._layout is None or not np.array_equal(sides, self._layout.sides):
            self._layout = _Layout(program, sides)
        layout = self._layout
        matrix = layout.matrix(numbers.entries)
        right = np.concatenate([upper[sides[0]], upper[sides[1]], -lower[sides[2]], layout.cone_constants])
        linear = numbers.objective * program.sign
        if entropy is not None:
            weight = numbers.entropy_weight
            if (weight < 0).any():
                return Answer(Outcome.FAILED, "a negative entropy weight is not convex")
            linear = linear - np.log(entropy.scale) * (layout.spread @ weight)
            linear = np.concatenate([linear, weight, -entropy.eta * weight])
        scale = max(objective_scale(linear), float(np.abs(linear).max()) * (1e-3 if attempt < 2 else 1))
        settings = self._settings[attempt]
        result = clarabel.DefaultSolver(
            self._no_quadratic, linear / scale, matrix, right, layout.cones, settings
        ).solve()
        status = str(result.status)
        outcome = OUTCOMES.get(status, Outcome.FAILED)
        if status == "AlmostSolved":
            gap = abs(result.obj_val - result.obj_val_dual) / max(1.0, abs(result.obj_val))
            outcome = Outcome.OPTIMAL if max(gap, result.r_dual) <= ALMOST_GAP else Outcome.FAILED
        if outcome is not Outcome.OPTIMAL:
            return Answer(outcome, status)
        by_side = np.zeros(sides.shape)
        by_side[sides] = result.z[: sides.sum()]
        duals = (by_side[2] - by_side[1] - by_side[0])[: program.n_rows] * scale
        return Answer(outcome, status, np.array(result.x[: program.n_columns]), duals)


def _implied_by_signs(program: Program, numbers: Numbers) -> Mask:
    """Mark the upper and lower sides of rows that x ≥ 0 already satisfies, such as (P̂ − ε) γ ≤ h with P̂ < ε."""
    free = (numbers.floor < 0)[program.entry_column]
    rising = np.bincount(program.entry_row, free | (numbers.entries > 0), program.n_rows) > 0
    falling = np.bincount(program.entry_row, free | (numbers.entries < 0), program.n_rows) > 0
    return np.stack([~rising & (numbers.upper >= 0), ~falling & (numbers.lower <= 0)])


class _Layout:
    """Where each entry goes in Clarabel's matrix: equalities, upper sides, lower sides, then the cones."""

    def __init__(self, program: Program, sides: Mask) -> None:
        self.sides = sides
        n_entries, n_columns = len(program.entry_row), program.n_columns
        # The variables' bounds are rows too. Their entry is the 1 that `matrix` puts after the others.
        row = np.concatenate([program.entry_row, program.n_rows + np.arange(n_columns)])
        column = np.concatenate([program.entry_column, np.arange(n_columns)])
        source = np.minimum(np.arange(len(row)), n_entries)
        place = np.cumsum(sides).reshape(sides.shape) - 1
        blocks = []
        for side, sign in enumerate((1.0, 1.0, -1.0)):
            kept = sides[side, row]
            blocks.append((place[side, row[kept]], column[kept], source[kept], np.full(kept.sum(), sign)))
        n_linear, terms = int(sides.sum()), 0
        self.cone_constants = np.zeros(0)
        if (entropy := program.entropy) is not None:
            terms, xi = entropy.occupation.shape[0], entropy.occupation.tocoo()
            self.spread = entropy.occupation.T.tocsr()
            first = n_linear + 6 * np.arange(terms)
            # The cone {(a, b, c): b exp(a / b) ≤ c} holds (−u, t, 1) and (v, 1, t).
            self.cone_constants = np.tile([0, entropy.eta, 1, 0, 1, entropy.eta], terms)
            u, ones = n_columns + np.arange(terms), np.ones(terms)
            cone_entries = [(first, u, ones), (first + 3, u + terms, -ones)]
            cone_entries += [(first[xi.row] + offset, xi.col, -xi.data) for offset in (1, 5)]
            blocks += [(at, of, np.full(len(at), n_entries), factor) for at, of, factor in cone_entries]
        rows, columns, sources, factors = (np.concatenate(part) for part in zip(*blocks, strict=True))
        order = np.lexsort((rows, columns))
        self._source, self._factor = sources[order], factors[order]
        shape = (n_linear + 6 * terms, n_columns + 2 * terms)
        starts = np.searchsorted(columns[order], np.arange(shape[1] + 1))
        self._matrix = csc_array((self._factor.copy(), rows[order], starts), shape)
        self.cones = [clarabel.ZeroConeT(int(sides[0].sum())), clarabel.NonnegativeConeT(int(sides[1:].sum()))]
        self.cones += [clarabel.ExponentialConeT()] * (2 * terms)

    def matrix(self, entries: Floats) -> csc_array:
        self._matrix.data[:] = np.append(entries, 1.0)[self._source] * self._factor
        return self._matrix


def _settings(options: Mapping[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    for name, value in options.items():
        try:
            setattr(settings, name, value)
        except (AttributeError, TypeError, ValueError, OverflowError):
            raise _refusal(name, value) from None
    return settings


def _refusal(name: str, value: Any) -> InputError:
    return InputError(f"Clarabel refuses the option {name} = {value!r}. Correct it in the config file.")
