"""Solving `LinearProblem`s with HiGHS, again and again."""

import struct
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import highspy
import numpy as np

from memg_baselines.milp.problem import LinearProblem, Mask, Numbers, Pattern, Result
from memg_baselines.milp.scaling import Scaling
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest

OPTIONS = {
    "threads": 1,  # a process that has run several threads hangs its forked children
    "mip_rel_gap": 1e-8,  # at the default 1e-4, a good heuristic can beat the "optimum"
    "mip_abs_gap": 1e-8,
    "mip_feasibility_tolerance": 1e-8,
}
SMALL_LP_COLUMNS = 3000  # below this, presolving takes longer than it saves
NOISE = 1e-9  # a scaled value this near to 0 is 0, or a high penalty would make a cost of it

Status = highspy.HighsModelStatus
Fallbacks = tuple[Mapping[str, float | str], ...]
STOPPED = (Status.kTimeLimit, Status.kSolutionLimit)  # the second is for a limit of nodes
ANSWERS = (Status.kOptimal, *STOPPED, Status.kInfeasible, Status.kUnbounded)
# Any other status is a numerical failure. The dual simplex has them where a tight dual tolerance
# meets the duals of a high penalty; another route to the same optimum seldom fails as well.
LP_FALLBACKS: Fallbacks = (
    {"presolve": "off", "simplex_strategy": 4},  # the primal simplex
    {"presolve": "on", "dual_feasibility_tolerance": 1e-7},
    {"presolve": "on", "dual_feasibility_tolerance": 1e-7, "solver": "ipm"},
)
MILP_FALLBACKS: Fallbacks = ({"presolve": "off"},)


class SolverError(RuntimeError):
    """The solver returned no schedule."""


class InfeasibleError(SolverError):
    """There is none."""


class TimeLimitError(SolverError):
    """The time ran out first."""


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
    defaults = highs.getOptions()
    for option, value in options.items():
        highs.setOptionValue(option, value)
    highs.clearSolver()
    run(highs)
    highs.passOptions(defaults)


class _Loaded(NamedTuple):
    """The problem that HiGHS holds."""

    scaling: Scaling
    numbers: Numbers  # scaled


class HighsSolver:
    """A cold solve is the same whatever came before. A warm one starts from the last basis."""

    def __init__(self, **options: float | str) -> None:
        """`options` are HiGHS's own."""
        self._options = {**OPTIONS, **options}
        self._highs = with_options(self._options)
        self._loaded: _Loaded | None = None

    def solve_lp(
        self, problem: LinearProblem, *, warm: bool = False, time_limit_s: float = np.inf
    ) -> Result:
        """The optimum with all columns continuous. Past the time limit, it raises an error.

        A `warm` solve needs the last solve to have been of an LP with the same pattern.
        """
        highs = self._highs
        scaling = self._pass_lp(problem, warm)
        # An LP's limit counts the time of all earlier solves.
        highs.setOptionValue("time_limit", float(highs.getRunTime() + max(time_limit_s, 0.0)))
        is_small = problem.width < SMALL_LP_COLUMNS
        highs.setOptionValue("presolve", "off" if is_small else "choose")
        run = _run if is_small else self._run_interruptibly
        run(highs)
        if warm and highs.getModelStatus() not in (Status.kOptimal, Status.kTimeLimit):
            return self.solve_lp(problem, time_limit_s=time_limit_s)
        if (status := self._final_status(run, LP_FALLBACKS)) != Status.kOptimal:
            raise self._error(status)
        values = self._values(scaling)
        cost = _cost(problem.numbers, values)
        return Result(values, cost, cost, "optimal", problem.columns)

    def solve_milp(
        self,
        problem: LinearProblem,
        *,
        warm_start: Floats | None = None,
        gap: float | None = None,
        time_limit_s: float = np.inf,
    ) -> Result:
        """The optimum, or at the time limit the incumbent.

        It is never dearer than `warm_start`, which must be feasible. With a `gap`, it is "optimal"
        once its cost is that near to its bound. A problem without integers has no time limit.
        """
        if not problem.integer.any():
            return self.solve_lp(problem)
        highs = self._highs
        scaling = self._pass_cold(problem)
        if warm_start is not None:
            solution = highspy.HighsSolution()
            solution.col_value = warm_start / scaling.column
            highs.setSolution(solution)
        scaled_gap = self._options["mip_abs_gap"] if gap is None else gap / scaling.cost
        highs.setOptionValue("mip_abs_gap", scaled_gap)
        highs.setOptionValue("time_limit", float(max(time_limit_s, 0.0)))
        highs.setOptionValue("presolve", "choose")
        self._run_interruptibly(highs)
        status = self._final_status(self._run_interruptibly, MILP_FALLBACKS)

        is_optimal, is_stopped = status == Status.kOptimal, status in STOPPED
        has_incumbent = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        found = [self._values(scaling)] if is_optimal or (is_stopped and has_incumbent) else []
        if is_stopped and warm_start is not None:
            found.append(warm_start)
        if not found:
            raise self._error(status)
        values = min(found, key=problem.numbers.cost.__matmul__)
        cost = _cost(problem.numbers, values)
        bound = min(highs.getInfo().mip_dual_bound * scaling.cost + problem.numbers.offset, cost)
        return Result(
            values, cost, bound, "optimal" if is_optimal else "time_limit", problem.columns
        )

    def duals(self) -> Floats:
        """Of the rows of the LP that was solved last."""
        assert self._loaded is not None
        scaling = self._loaded.scaling
        return np.array(self._highs.getSolution().row_dual) * scaling.cost / scaling.row

    def basis(self) -> tuple[Mask, Mask]:
        """Which columns and which rows are basic in the LP that was solved last."""
        status, basic = self._highs.getBasicVariables()
        if status != highspy.HighsStatus.kOk:
            raise SolverError("HiGHS has no basis")
        columns, rows = np.zeros(self._highs.getNumCol(), bool), np.zeros(len(basic), bool)
        columns[basic[basic >= 0]] = True
        rows[-1 - basic[basic < 0]] = True
        return columns, rows

    def set_basis(self, problem: LinearProblem, columns: Mask, rows: Mask) -> None:
        """Let the next warm solve of this LP start with these columns and rows as basic."""
        self._pass_lp(problem, warm=False)
        kinds = highspy.HighsBasisStatus
        statuses = np.array([kinds.kLower, kinds.kBasic], object)
        basis = highspy.HighsBasis()
        basis.col_status = statuses[columns.astype(np.intp)].tolist()
        basis.row_status = statuses[rows.astype(np.intp)].tolist()
        basis.valid, basis.alien = True, False
        self._highs.setBasis(basis)
        # Devex, as the exact weights of a large basis take longer than the solve.
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)

    def _final_status(
        self, run: Callable[[highspy.Highs], None], fallbacks: Fallbacks
    ) -> highspy.HighsModelStatus:
        """That of the last run; after a numerical failure, that of the first fallback to work."""
        for options in fallbacks:
            if (status := self._highs.getModelStatus()) in ANSWERS:
                return status
            _run_afresh(run, self._highs, options)
        return self._highs.getModelStatus()

    def _error(self, status: highspy.HighsModelStatus) -> SolverError:
        errors = {Status.kInfeasible: InfeasibleError, Status.kTimeLimit: TimeLimitError}
        error = errors.get(status, SolverError)
        return error(f"HiGHS found no solution: {self._highs.modelStatusToString(status)}")

    def _values(self, scaling: Scaling) -> Floats:
        scaled = self._solution()
        return np.where(np.abs(scaled) > NOISE, scaled * scaling.column, 0.0)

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

    def _pass_lp(self, problem: LinearProblem, warm: bool) -> Scaling:
        if not warm or self._loaded is None:
            return self._pass_cold(replace(problem, integer=np.zeros_like(problem.integer)))
        _check_costs(problem.numbers)
        scaling, old = self._loaded
        new = scaling.apply(problem.numbers)
        self._update(problem.pattern, old, new)
        self._loaded = _Loaded(scaling, new)
        return scaling

    def _pass_cold(self, problem: LinearProblem) -> Scaling:
        _check_costs(problem.numbers)
        self._loaded = None
        scaling = Scaling(problem)
        scaled = scaling.apply(problem.numbers)
        self._load(problem.pattern, scaled, problem.integer)
        self._loaded = _Loaded(scaling, scaled)
        return scaling

    def _load(self, pattern: Pattern, numbers: Numbers, integer: Mask) -> None:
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
            pattern.row_start,
            pattern.entry_column,
            numbers.entries,
            integer.astype(np.int32),
        )
        if status == highspy.HighsStatus.kError:  # or it would solve the one before
            raise SolverError(
                "HiGHS refused the model; some of its numbers are NaN or far too large"
            )

    def _update(self, pattern: Pattern, old: Numbers, new: Numbers) -> None:
        """Pass only the numbers that have changed, so that HiGHS keeps its basis."""
        highs = self._highs
        columns = np.flatnonzero(old.cost != new.cost).astype(np.int32)
        highs.changeColsCost(len(columns), columns, new.cost[columns])
        moved = (old.column_lower != new.column_lower) | (old.column_upper != new.column_upper)
        columns = np.flatnonzero(moved).astype(np.int32)
        highs.changeColsBounds(
            len(columns), columns, new.column_lower[columns], new.column_upper[columns]
        )
        moved = (old.row_lower != new.row_lower) | (old.row_upper != new.row_upper)
        for row in np.flatnonzero(moved):
            highs.changeRowBounds(row, new.row_lower[row], new.row_upper[row])
        for entry in np.flatnonzero(old.entries != new.entries):
            row, column = pattern.entry_row[entry], pattern.entry_column[entry]
            highs.changeCoeff(row, column, new.entries[entry])


def _check_costs(numbers: Numbers) -> None:
    if not np.isfinite(numbers.cost).all():  # HiGHS would hang
        raise SolverError("a cost of the model is NaN or infinite")


def _cost(numbers: Numbers, values: Floats) -> float:
    return float(f"{numbers.cost @ values + numbers.offset:.14g}")  # less the scaling's noise
