"""Linear and integer programs, solved by HiGHS. No other module touches it."""

import math
import threading
from concurrent.futures import Future
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from splitcore.errors import SolverError
from splitcore.model.arrays import Floats, Ints, Mask
from splitcore.model.deadlines import Deadline, IterationLimitError, TimeLimitError

PRIMAL_SIMPLEX = 4
_CANCEL_TIMEOUT = 1.0  # seconds that an interrupted caller waits for HiGHS to stop
# A linear program with more nonzeros than this can take seconds, so it must be interruptible.
_MAX_BLOCKING_NONZEROS = 50_000
_UNLIMITED = 2**31 - 1
_Status = highspy.HighsModelStatus


class LinearProgram:
    """Minimise cost·x subject to low ≤ matrix·x ≤ high and 0 ≤ x ≤ upper."""

    def __init__(
        self,
        cost: Floats,
        matrix: sparse.sparray,
        low: Floats | float,
        high: Floats,
        upper: Floats | float = np.inf,
    ) -> None:
        self._highs: Any = highspy.Highs()
        self._pivots = self.last_pivots = 0
        self._set_options(
            output_flag=False, primal_feasibility_tolerance=1e-9, small_matrix_value=1e-12
        )
        self.add_rows(np.broadcast_to(low, len(high)), high)
        self.add_columns(cost, matrix, upper)

    @property
    def value(self) -> float:
        """The cost of the last solution."""
        return float(self._highs.getObjectiveValue())

    def add_rows(self, low: Floats, high: Floats, matrix: sparse.sparray | None = None) -> None:
        """Append constraints; without `matrix` they start empty."""
        rows = sparse.csr_array((len(high), 1) if matrix is None else matrix)
        self._check_status(self._highs.addRows(len(high), low, high, *_get_sparse_components(rows)))

    def add_columns(self, cost: Floats, matrix: sparse.sparray, upper: Floats | float) -> None:
        """Append variables."""
        count = len(cost)
        bounds = np.zeros(count), np.full(count, upper, dtype=float)
        self._check_status(
            self._highs.addCols(
                count, cost, *bounds, *_get_sparse_components(sparse.csc_array(matrix))
            )
        )

    def set_bounds(self, columns: Ints, lower: Floats | float, upper: Floats | float) -> None:
        """Change the range of some variables."""
        bounds = (np.full(len(columns), bound, dtype=float) for bound in (lower, upper))
        self._check_status(
            self._highs.changeColsBounds(len(columns), columns.astype(np.int32), *bounds)
        )

    def set_costs(self, columns: Ints, cost: Floats) -> None:
        """Change the cost of some variables."""
        self._check_status(self._highs.changeColsCost(len(columns), columns.astype(np.int32), cost))

    def solve_simplex(
        self, deadline: Deadline, max_pivots: float = math.inf, **options: Any
    ) -> tuple[Floats, Floats]:
        """Return an optimal vertex and the rows' prices, which are positive where `high` binds.

        A later call starts from this vertex. `max_pivots` limits the iterations of all calls.
        """
        remaining_pivots = int(max(0, min(max_pivots - self._pivots, _UNLIMITED)))
        status = self._run_linear_solver(
            deadline, {"simplex_iteration_limit": remaining_pivots, **options}
        )
        self.last_pivots = self._highs.getInfo().simplex_iteration_count
        self._pivots += self.last_pivots
        if status == _Status.kIterationLimit:
            raise IterationLimitError
        if status not in (_Status.kOptimal, _Status.kTimeLimit):
            return self.solve_interior_point(deadline)
        return self._get_solution(status)

    def solve_interior_point(self, deadline: Deadline) -> tuple[Floats, Floats]:
        """Like `solve_simplex`, by the interior point method, which fails on different inputs."""
        self._highs.clearSolver()
        self._set_options(primal_feasibility_tolerance=1e-7, simplex_iteration_limit=_UNLIMITED)
        status = self._run_linear_solver(deadline, {"solver": "ipm"})
        self._set_options(solver="choose")
        return self._get_solution(status)

    def solve_integer(
        self, integer: Mask, start: Floats | None, deadline: Deadline, max_nodes: float, gap: float
    ) -> tuple[Floats | None, float]:
        """Branch and bound for at most `max_nodes` nodes, or until within the fraction `gap`.

        Return the best point found, if any, and a lower bound on the optimum.
        """
        columns = np.flatnonzero(integer).astype(np.int32)
        self._highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), np.uint8))
        if start is not None:
            self._highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        options = {
            "mip_max_nodes": int(min(max_nodes, _UNLIMITED)),
            "mip_rel_gap": gap,
            "mip_abs_gap": 0.0,
            "mip_feasibility_tolerance": 1e-8,
        }
        status = self._run_interruptibly(deadline, options)
        info = self._highs.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return None, -np.inf
        is_bound_valid = status in (_Status.kOptimal, _Status.kTimeLimit, _Status.kSolutionLimit)
        x = np.maximum(self._highs.getSolution().col_value, 0)
        x[columns] = np.rint(x[columns])
        return x, info.mip_dual_bound if is_bound_valid else -np.inf

    def _get_solution(self, status: Any) -> tuple[Floats, Floats]:
        if status == _Status.kTimeLimit:
            raise TimeLimitError
        if status != _Status.kOptimal:
            reason = self._highs.modelStatusToString(status)
            raise SolverError(f"HiGHS could not solve a linear program ({reason})")
        solution = self._highs.getSolution()
        return np.maximum(solution.col_value, 0), -np.array(solution.row_dual)

    def _run_solver(self, deadline: Deadline, options: dict[str, Any]) -> Any:
        if deadline.expired:
            raise TimeLimitError
        # HiGHS counts its time limit over all the runs of one object.
        self._set_options(time_limit=self._highs.getRunTime() + deadline.remaining, **options)
        self._highs.run()
        return self._highs.getModelStatus()

    def _run_linear_solver(self, deadline: Deadline, options: dict[str, Any]) -> Any:
        if self._highs.getNumNz() > _MAX_BLOCKING_NONZEROS:
            return self._run_interruptibly(deadline, options)
        return self._run_solver(deadline, options)

    def _run_interruptibly(self, deadline: Deadline, options: dict[str, Any]) -> Any:
        """Call `_run_solver` in a thread, because Python handles no signal during a native call."""
        status: Future[Any] = Future()

        def run_solver() -> None:
            try:
                status.set_result(self._run_solver(deadline, options))
            except Exception as error:
                status.set_exception(error)
            finally:
                highspy.Highs.resetGlobalScheduler(False)  # Each calling thread has its own.

        self._highs.HandleUserInterrupt = True
        thread = threading.Thread(target=run_solver, daemon=True)
        try:
            thread.start()
            thread.join()
        except BaseException:
            # Some phases do not poll for cancellation; the thread then ends after the caller.
            self._highs.cancelSolve()
            thread.join(_CANCEL_TIMEOUT)
            raise
        finally:
            if not thread.is_alive():
                self._highs.HandleUserInterrupt = False  # Its callbacks form a reference cycle.
        return status.result()

    def _set_options(self, **options: Any) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    @staticmethod
    def _check_status(status: Any) -> None:
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused a program: the rates and capacities are too far apart")


def _get_sparse_components(matrix: Any) -> tuple[int, np.ndarray, np.ndarray, Floats]:
    starts, indices = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    return matrix.nnz, starts, indices, matrix.data.astype(float)
