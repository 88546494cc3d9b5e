"""Solving a `Matrix` again and again with HiGHS."""

import struct
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray

from memg_baselines.milp.highs import InfeasibleError, SolverError, TimeLimitError
from memg_baselines.milp.matrix import Numbers, Pattern
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest

# The same problem in units that suit a solver, whose tolerances are absolute.
#
# Each column and row is measured against its own size, and the objective against a typical cost. A
# plant of kilowatts and one of gigawatts, in any currency, so become the very same problem.


SIZE = 100.0  # of each column and row, once scaled
COST_RANGE = 1e9  # the largest scaled cost that HiGHS copes with


class Scaling:
    def __init__(
        self,
        matrix: Pattern,
        numbers: Numbers,
        integer: NDArray[np.bool_],
        sizes: Floats | None,
        typical_cost: float | None = None,
    ) -> None:
        """`sizes` are the columns' magnitudes; those that are NaN follow from bounds and rows.

        `typical_cost` is that of a column at its magnitude.
        """
        self._matrix = matrix
        if sizes is None or np.isnan(sizes).any():
            sizes = self._inferred(numbers, sizes)
        self.column = np.where(integer, 1.0, sizes / SIZE)
        row_sizes = self._row_sizes(np.abs(numbers.entries) * sizes[matrix.entry_column])
        self.row = np.where(row_sizes > 0, row_sizes / SIZE, 1.0)
        costs = np.abs(numbers.cost * sizes) / SIZE
        typical = _low_cost(costs) if typical_cost is None else typical_cost / SIZE
        self.cost = float(max(typical, costs.max(initial=0) / COST_RANGE)) or 1.0
        self._entry = self.column[matrix.entry_column] / self.row[matrix.entry_row]

    def apply(self, numbers: Numbers) -> Numbers:
        return Numbers(
            numbers.cost * self.column / self.cost,
            numbers.column_lower / self.column,
            numbers.column_upper / self.column,
            numbers.row_lower / self.row,
            numbers.row_upper / self.row,
            numbers.entries * self._entry,
            numbers.offset / self.cost,
        )

    def _row_sizes(self, terms: Floats) -> Floats:
        sizes = np.zeros(len(self._matrix.row_start) - 1)
        np.maximum.at(sizes, self._matrix.entry_row, terms)
        return sizes

    def _inferred(self, numbers: Numbers, given: Floats | None) -> Floats:
        """A column without bounds is as large as the other terms of its smallest row."""
        row, column = self._matrix.entry_row, self._matrix.entry_column
        sizes = _finite_size(numbers.column_lower, numbers.column_upper)
        if given is not None:
            sizes = np.where(np.isnan(given), sizes, given)
        entries, constants = (
            np.abs(numbers.entries),
            _finite_size(numbers.row_lower, numbers.row_upper),
        )
        while not sizes.all():
            terms = self._row_sizes(entries * sizes[column])
            row_sizes = np.where(terms > 0, terms, constants)[row]
            tells = (sizes[column] == 0) & (entries > 0) & (row_sizes > 0)
            if not tells.any():
                return np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1)
            sizes[column[tells]] = np.inf
            np.minimum.at(sizes, column[tells], row_sizes[tells] / entries[tells])
        return sizes


def _low_cost(costs: Floats) -> float:
    """A low one stands for the typical, as penalties may be most of them."""
    return float(np.quantile(costs[costs > 0], 0.25)) if costs.any() else 0.0


def _finite_size(lower: Floats, upper: Floats) -> Floats:
    return np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)


OPTIONS = {
    "threads": 1,  # a process that has run several threads hangs its forked children
    "mip_rel_gap": 1e-8,  # at the default 1e-4, a good heuristic can beat the "optimum"
    "mip_abs_gap": 1e-8,
    "mip_feasibility_tolerance": 1e-8,
}
SMALL_LP_COLUMNS = 3000  # below this, presolving takes longer than it saves
NOISE = 1e-9  # a scaled value this near to 0 is 0, or a high penalty would make a cost of it

Status = highspy.HighsModelStatus
ANSWERS = (Status.kOptimal, Status.kTimeLimit, Status.kInfeasible, Status.kUnbounded)
# Any other status is a numerical failure. The dual simplex has them where a tight dual tolerance
# meets the duals of a high penalty; another route to the same optimum seldom fails as well.
LP_FALLBACKS: tuple[Mapping[str, float | str], ...] = (
    {"presolve": "off", "simplex_strategy": 4},  # the primal simplex
    {"presolve": "on", "dual_feasibility_tolerance": 1e-7},
    {"presolve": "on", "dual_feasibility_tolerance": 1e-7, "solver": "ipm"},
)
MILP_FALLBACKS: tuple[Mapping[str, float | str], ...] = ({"presolve": "off"},)


class Result(NamedTuple):
    values: Floats
    cost: float
    bound: float
    status: str  # "optimal" or "time_limit"


def as_floats(values: list[float]) -> Floats:
    """Twice as fast as numpy's own ways."""
    return np.frombuffer(struct.pack(f"{len(values)}d", *values))


def with_options(options: Mapping[str, Any]) -> highspy.Highs:
    """A silent HiGHS. By itself, it would ignore an option that it does not know."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    for name, value in options.items():
        if highs.getOptionType(name)[0] == highspy.HighsStatus.kError:
            known = [each for each in dir(highs.getOptions()) if not each.startswith("_")]
            raise InputError(f"solver_options: HiGHS has no {name!r}; {suggest(name, known)}")
        is_plain = isinstance(value, str | Real)
        if not is_plain or highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise InputError(f"solver_options: HiGHS refuses {value!r} as its {name}")
    return highs


@contextmanager
def own_thread_pool() -> Iterator[None]:
    """HiGHS keeps its first run's pool, and fails later runs that ask for another size."""
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def _run(highs: highspy.Highs) -> None:
    with own_thread_pool():
        highs.run()


def _run_afresh(
    run: Callable[[highspy.Highs], None], highs: highspy.Highs, options: Mapping[str, float | str]
) -> None:
    usual = highs.getOptions()
    for option, value in options.items():
        highs.setOptionValue(option, value)
    highs.clearSolver()
    run(highs)
    highs.passOptions(usual)


class Highs:
    def __init__(
        self,
        matrix: Pattern,
        time_limit_s: float = np.inf,
        sizes: Floats | None = None,
        typical_cost: float | None = None,
        **options: float | str,
    ) -> None:
        """`sizes` and `typical_cost` are given where they are known; see `Scaling`."""
        self._matrix = matrix
        self.time_limit_s = time_limit_s
        self._abs_gap = options.get("mip_abs_gap", OPTIONS["mip_abs_gap"])
        self._known = sizes, typical_cost
        self._loaded: tuple[Scaling, Numbers] | None = None
        self._options = {**OPTIONS, **options}
        self._highs = with_options(self._options)

    def solve(
        self,
        numbers: Numbers,
        integer: NDArray[np.bool_],
        *,
        warm: bool = False,
        start: Floats | None = None,
        gap: float | None = None,
        lp_limit_s: float = np.inf,
    ) -> Result:
        """A cold solve is the same whatever came before; a warm one starts from the last basis.

        A MILP's result is never dearer than `start`, which must be feasible. With a `gap`, it is
        "optimal" once its cost is that near to its bound. An LP that takes over `lp_limit_s` fails.
        """
        highs, is_mip = self._highs, integer.any()
        scaling = self._pass(numbers, integer, warm)
        if is_mip and start is not None:
            solution = highspy.HighsSolution()
            solution.col_value = start / scaling.column
            highs.setSolution(solution)
        highs.setOptionValue("mip_abs_gap", self._abs_gap if gap is None else gap / scaling.cost)
        # An LP's limit counts the time of all earlier solves.
        limit_s = self.time_limit_s if is_mip else highs.getRunTime() + lp_limit_s
        highs.setOptionValue("time_limit", float(limit_s))
        is_small = not is_mip and len(integer) < SMALL_LP_COLUMNS
        highs.setOptionValue("presolve", "off" if is_small else "choose")
        run = _run if is_small else self._run_interruptibly
        run(highs)
        if warm and highs.getModelStatus() not in (Status.kOptimal, Status.kTimeLimit):
            return self.solve(numbers, integer, start=start, gap=gap, lp_limit_s=lp_limit_s)
        for options in MILP_FALLBACKS if is_mip else LP_FALLBACKS:
            if highs.getModelStatus() in ANSWERS:
                break
            _run_afresh(run, highs, options)

        found = []
        status = highs.getModelStatus()
        is_optimal, is_stopped = status == Status.kOptimal, is_mip and status == Status.kTimeLimit
        if is_optimal or (
            is_stopped and highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        ):
            scaled = self._solution()
            found.append(np.where(np.abs(scaled) > NOISE, scaled * scaling.column, 0.0))
        if is_stopped and start is not None:
            found.append(start)
        if not found:
            errors = {Status.kInfeasible: InfeasibleError, Status.kTimeLimit: TimeLimitError}
            error = errors.get(status, SolverError)
            raise error(f"HiGHS found no solution: {highs.modelStatusToString(status)}")
        values = min(found, key=numbers.cost.__matmul__)
        cost = float(f"{numbers.cost @ values + numbers.offset[0]:.14g}")  # less scaling's noise
        bound = cost
        if is_mip:
            bound = highs.getInfo().mip_dual_bound * scaling.cost + float(numbers.offset[0])
        return Result(values, cost, min(bound, cost), "optimal" if is_optimal else "time_limit")

    def duals(self) -> Floats:
        """Of the rows of the LP that was solved last."""
        assert self._loaded is not None
        scaling, _ = self._loaded
        return np.array(self._highs.getSolution().row_dual) * scaling.cost / scaling.row

    def basis(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Which columns and which rows are basic in the LP that was solved last."""
        status, basic = self._highs.getBasicVariables()
        if status != highspy.HighsStatus.kOk:
            raise SolverError("HiGHS has no basis")
        columns, rows = (np.zeros(n, bool) for n in (self._highs.getNumCol(), len(basic)))
        columns[basic[basic >= 0]] = rows[-1 - basic[basic < 0]] = True
        return columns, rows

    def start_from(self, numbers: Numbers, is_basic: NDArray[np.bool_]) -> None:
        """Let the next warm solve start from this basis of the columns, then the rows."""
        count, kinds = len(numbers.cost), highspy.HighsBasisStatus
        self._pass(numbers, np.zeros(count, bool), warm=False)
        statuses = np.array([kinds.kLower, kinds.kBasic], object)[is_basic.astype(np.intp)]
        basis = highspy.HighsBasis()
        basis.col_status, basis.row_status = statuses[:count].tolist(), statuses[count:].tolist()
        basis.valid, basis.alien = True, False
        self._highs.setBasis(basis)
        # Devex, as the exact weights of a large basis take longer than the solve.
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)

    def _solution(self) -> Floats:
        return as_floats(self._highs.getSolution().col_value)

    def _run_interruptibly(self, highs: highspy.Highs) -> None:
        """In a thread of its own, since Python sees no Ctrl-C while it is inside HiGHS."""
        done = threading.Event()

        def work() -> None:
            try:
                _run(highs)
            finally:
                done.set()

        # No daemon: one that leaves HiGHS while Python exits aborts the process.
        threading.Thread(target=work, name="HiGHS").start()
        try:
            while not done.wait(0.1):  # on Windows, Ctrl-C ends no wait
                pass
        except BaseException:
            highs.setOptionValue("time_limit", 0.0)  # it stops when it next reads the clock
            self._highs, self._loaded = with_options(self._options), None
            raise

    def _pass(self, numbers: Numbers, integer: NDArray[np.bool_], warm: bool) -> Scaling:
        if not np.isfinite(numbers.cost).all():  # HiGHS would hang
            raise SolverError("a cost of the model is NaN or infinite")
        if warm and self._loaded is not None:
            scaling, old = self._loaded
            self._update(old, scaled := scaling.apply(numbers))
        else:
            self._loaded = None
            scaling = Scaling(self._matrix, numbers, integer, *self._known)
            self._load(scaled := scaling.apply(numbers), integer)
        self._loaded = scaling, scaled
        return scaling

    def _load(self, numbers: Numbers, integer: NDArray[np.bool_]) -> None:
        self._pass_model(self._matrix, numbers, integer)

    def _pass_model(self, matrix: Pattern, numbers: Numbers, integer: NDArray[np.bool_]) -> None:
        status = self._highs.passModel(
            len(numbers.cost),
            len(numbers.row_lower),
            len(numbers.entries),
            highspy.MatrixFormat.kRowwise,
            highspy.ObjSense.kMinimize,
            0.0,
            numbers.cost,
            numbers.column_lower,
            numbers.column_upper,
            numbers.row_lower,
            numbers.row_upper,
            matrix.row_start,
            matrix.entry_column,
            numbers.entries,
            integer.astype(np.int32),
        )
        if status == highspy.HighsStatus.kError:  # or it would solve the one before
            raise SolverError(
                "HiGHS refused the model; some of its numbers are NaN or far too large"
            )

    def _update(self, old: Numbers, new: Numbers) -> None:
        highs, matrix = self._highs, self._matrix
        columns = np.flatnonzero(old.cost != new.cost).astype(np.int32)
        highs.changeColsCost(len(columns), columns, new.cost[columns])
        moved = (old.column_lower != new.column_lower) | (old.column_upper != new.column_upper)
        columns = np.flatnonzero(moved).astype(np.int32)
        highs.changeColsBounds(
            len(columns), columns, new.column_lower[columns], new.column_upper[columns]
        )
        for row in np.flatnonzero(
            (old.row_lower != new.row_lower) | (old.row_upper != new.row_upper)
        ):
            highs.changeRowBounds(row, new.row_lower[row], new.row_upper[row])
        for entry in np.flatnonzero(old.entries != new.entries):
            highs.changeCoeff(
                matrix.entry_row[entry], matrix.entry_column[entry], new.entries[entry]
            )
