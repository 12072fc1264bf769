"""Linear and mixed-integer programs built from numpy arrays and solved by OR-Tools.

MathOpt's Python expressions cost microseconds a term, which is most of an epoch for a model with
a million of them. Here a variable or a row is an index in an array, and the model goes to MathOpt
as one sparse matrix. Solving releases the GIL.
"""

import math
from dataclasses import dataclass, field
from datetime import timedelta
from enum import Enum, auto
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from ortools.linear_solver.python import model_builder_helper as builder
from ortools.math_opt import callback_pb2, model_parameters_pb2, model_pb2, parameters_pb2
from ortools.math_opt import result_pb2 as results
from ortools.math_opt.core.python import solver
from pybind11_abseil.status import StatusNotOk
from scipy import sparse

from controlplane.mechanisms.arrays import Floats, Indices

Engine = Literal["glop", "highs", "scip"]

_ENGINES = {
    "glop": parameters_pb2.SOLVER_TYPE_GLOP,
    "highs": parameters_pb2.SOLVER_TYPE_HIGHS,
    "scip": parameters_pb2.SOLVER_TYPE_GSCIP,
}
_LONGEST_S = 1e7


class Status(Enum):
    OPTIMAL = auto()
    FEASIBLE = auto()
    """Stopped at a limit with a solution."""
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    UNKNOWN = auto()
    """Stopped at a limit with no solution, or beaten by the numbers."""


_STATUSES = {
    "OPTIMAL": Status.OPTIMAL,
    "FEASIBLE": Status.FEASIBLE,
    "INFEASIBLE": Status.INFEASIBLE,
    "UNBOUNDED": Status.UNBOUNDED,
}


@dataclass(frozen=True)
class Result:
    status: Status
    objective: float = -math.inf
    bound: float = math.inf
    """No solution has a higher objective."""
    values: Floats = field(default_factory=lambda: np.zeros(0))
    duals: Floats = field(default_factory=lambda: np.zeros(0))
    """For a linear program, the gain in the objective per unit added to each row's limit."""

    @property
    def solved(self) -> bool:
        return self.status in (Status.OPTIMAL, Status.FEASIBLE)


class Program:
    """A maximisation, built a block of variables or rows at a time. Arguments broadcast."""

    def __init__(self) -> None:
        self.variable_count = 0
        self.row_count = 0
        self._variables: list[Floats] = [np.zeros((3, 0))]
        self._rows: list[Floats] = [np.zeros((2, 0))]
        self._terms: list[list[NDArray[Any]]] = []
        self._gains: list[list[NDArray[Any]]] = []
        self._conditions: list[list[NDArray[Any]]] = []

    def variables(
        self,
        shape: int | tuple[int, ...],
        lower: ArrayLike = 0.0,
        upper: ArrayLike = math.inf,
        *,
        gain: ArrayLike | None = None,
        integer: ArrayLike = False,
    ) -> Indices:
        """New variables, each adding `gain` a unit to the objective."""
        block = _block(shape, lower, upper, integer)
        self._variables.append(block)
        new = self.variable_count + np.arange(block.shape[1]).reshape(shape)
        self.variable_count += new.size
        if gain is not None:
            self.reward(new, gain)
        return new

    def binaries(
        self,
        shape: int | tuple[int, ...],
        allowed: ArrayLike = True,
        *,
        gain: ArrayLike | None = None,
    ) -> Indices:
        """New 0-1 variables, held at 0 where not `allowed`."""
        return self.variables(shape, 0.0, allowed, gain=gain, integer=True)

    def rows(
        self,
        shape: int | tuple[int, ...],
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
    ) -> Indices:
        """New constraints, lower ≤ row ≤ upper, that `add` fills with terms."""
        block = _block(shape, lower, upper)
        self._rows.append(block)
        new = self.row_count + np.arange(block.shape[1]).reshape(shape)
        self.row_count += new.size
        return new

    def add(self, rows: ArrayLike, variables: ArrayLike, coefficients: ArrayLike = 1.0) -> None:
        """Add coefficient × variable to each row. Terms that meet in one row are summed."""
        self._terms.append(_flat(rows, variables, coefficients))

    def only_if(self, rows: ArrayLike, binaries: ArrayLike, value: bool) -> None:
        """Let each row bind only while its binary has `value`: for when no big-M is known."""
        block = _flat(rows, binaries, value)
        if block[0].size:
            self._conditions.append(block)

    def reward(self, variables: ArrayLike, gains: ArrayLike) -> None:
        """Add gain × variable to the objective."""
        self._gains.append(_flat(variables, gains))

    def clear_objective(self) -> None:
        self._gains.clear()

    def solve(
        self,
        time_limit_s: float = math.inf,
        *,
        engine: Engine | None = None,
        relative_gap: float = 1e-7,
        node_limit: int | None = None,
    ) -> Result:
        """Solve with `engine`: by default GLOP, or HiGHS for integers. `only_if` needs SCIP.

        Trouble in the solver comes back as `Status.UNKNOWN`.
        """
        if time_limit_s <= 0:
            return Result(Status.UNKNOWN)
        if not self.variable_count:
            lower, upper = np.hstack(self._rows)
            if (lower > 0).any() or (upper < 0).any():
                return Result(Status.INFEASIBLE, bound=-math.inf)
            return Result(Status.OPTIMAL, 0.0, 0.0, duals=np.zeros(self.row_count))
        if self._conditions:
            return _solve_with_scip(
                self._conditional_model(), time_limit_s, relative_gap, node_limit
            )
        model = self._model()
        mixed = any(model.variables.integers)
        engine = engine or ("highs" if mixed else "glop")
        parameters = parameters_pb2.SolveParametersProto()
        parameters.time_limit.FromTimedelta(timedelta(seconds=min(time_limit_s, _LONGEST_S)))
        if engine == "highs":
            parameters.highs.int_options["threads"] = 1
        if mixed:
            parameters.relative_gap_tolerance = relative_gap
            parameters.absolute_gap_tolerance = 0.0
            if node_limit is not None:
                parameters.node_limit = node_limit
        try:
            reply = solver.solve(
                model,
                _ENGINES[engine],
                parameters_pb2.SolverInitializerProto(),
                parameters,
                model_parameters_pb2.ModelSolveParametersProto(),
                None,
                callback_pb2.CallbackRegistrationProto(),
                None,
                None,
            )
        except StatusNotOk:
            return Result(Status.UNKNOWN)
        return _result(reply)

    def _model(self) -> model_pb2.ModelProto:
        model = model_pb2.ModelProto()
        lower, upper, integer = np.hstack(self._variables)
        model.variables.ids.extend(range(self.variable_count))
        model.variables.lower_bounds.extend(lower.tolist())
        model.variables.upper_bounds.extend(upper.tolist())
        model.variables.integers.extend((integer > 0).tolist())
        model.objective.maximize = True
        gains = self._objective()
        model.objective.linear_coefficients.ids.extend(np.flatnonzero(gains).tolist())
        model.objective.linear_coefficients.values.extend(gains[gains != 0].tolist())
        matrix = self._matrix()
        lower, upper = np.hstack(self._rows)
        model.linear_constraints.ids.extend(range(self.row_count))
        model.linear_constraints.lower_bounds.extend(lower.tolist())
        model.linear_constraints.upper_bounds.extend(upper.tolist())
        matrix.eliminate_zeros()
        entries = matrix.tocoo()
        model.linear_constraint_matrix.row_ids.extend(entries.row.tolist())
        model.linear_constraint_matrix.column_ids.extend(entries.col.tolist())
        model.linear_constraint_matrix.coefficients.extend(entries.data.tolist())
        return model

    def _conditional_model(self) -> builder.ModelBuilderHelper:
        """MathOpt keeps indicator constraints in a hash map, whose order varies from run to run,
        and SCIP's answer with it. The model builder keeps them in a list.
        """
        model, matrix = builder.ModelBuilderHelper(), self._matrix()
        matrix.eliminate_zeros()
        rows, binaries, values = map(np.concatenate, zip(*self._conditions, strict=True))
        least, most, integer = np.hstack(self._variables)
        lower, upper = np.hstack(self._rows)
        plain = np.setdiff1d(np.arange(self.row_count), rows)
        gains: Any = self._objective()  # The library's stubs mistype its arrays.
        model.fill_model_from_sparse_data(
            least,
            most,
            gains,
            lower[plain],
            upper[plain],
            sparse.csr_matrix(matrix[plain]),
        )
        model.set_maximize(True)
        for variable in np.flatnonzero(integer).tolist():
            model.set_var_integrality(variable, True)
        for row, binary, value in zip(rows, binaries.tolist(), values.tolist(), strict=True):
            index = model.add_enforced_linear_constraint()
            model.set_enforced_constraint_indicator_variable_index(index, binary)
            model.set_enforced_constraint_indicator_value(index, value)
            model.set_enforced_constraint_lower_bound(index, lower[row])
            model.set_enforced_constraint_upper_bound(index, upper[row])
            for entry in range(matrix.indptr[row], matrix.indptr[row + 1]):
                term = int(matrix.indices[entry]), matrix.data[entry]
                model.add_term_to_enforced_constraint(index, *term)
        return model

    def _objective(self) -> Floats:
        if not self._gains:
            return np.zeros(self.variable_count)
        variables, gains = map(np.concatenate, zip(*self._gains, strict=True))
        return np.bincount(variables, gains, self.variable_count).astype(float)

    def _matrix(self) -> sparse.csr_array:
        shape = (self.row_count, self.variable_count)
        if not self._terms:
            return sparse.csr_array(shape)
        rows, variables, values = map(np.concatenate, zip(*self._terms, strict=True))
        return sparse.csr_array((values.astype(float), (rows, variables)), shape=shape)


def _block(shape: int | tuple[int, ...], *fields: ArrayLike) -> Floats:
    block = np.empty((len(fields), *((shape,) if isinstance(shape, int) else shape)))
    for index, values in enumerate(fields):
        block[index] = values
    return block.reshape(len(fields), -1)


def _flat(*arrays: ArrayLike) -> list[NDArray[Any]]:
    return [array.ravel() for array in np.broadcast_arrays(*arrays)]


def _solve_with_scip(
    model: builder.ModelBuilderHelper, seconds: float, relative_gap: float, node_limit: int | None
) -> Result:
    scip = builder.ModelSolverHelper("scip")
    scip.set_time_limit_in_seconds(min(seconds, _LONGEST_S))
    scip.set_solver_specific_parameters(
        f"limits/gap = {relative_gap}\nlimits/totalnodes = {node_limit or -1}\n"
        "numerics/feastol = 1e-7\nmisc/catchctrlc = FALSE\n"
    )
    scip.solve(model)
    status = _STATUSES.get(scip.status().name, Status.UNKNOWN)
    if status not in (Status.OPTIMAL, Status.FEASIBLE):
        return Result(status, bound=-math.inf if status is Status.INFEASIBLE else math.inf)
    bound = scip.best_objective_bound()
    values = np.array(scip.variable_values())
    return Result(status, scip.objective_value(), bound if bound < 1e20 else math.inf, values)


def _result(reply: results.SolveResultProto) -> Result:
    reason = results.TerminationReasonProto.Name(reply.termination.reason)
    status = _STATUSES.get(reason.removeprefix("TERMINATION_REASON_"), Status.UNKNOWN)
    if status is Status.INFEASIBLE:
        return Result(status, bound=-math.inf)
    stopped = reply.termination.reason == results.TERMINATION_REASON_NO_SOLUTION_FOUND
    trusted = stopped or status is not Status.UNKNOWN
    bound = reply.termination.objective_bounds.dual_bound if trusted else math.inf
    if status not in (Status.OPTIMAL, Status.FEASIBLE):
        return Result(status, bound=bound)
    best = reply.solutions[0]
    return Result(
        status,
        best.primal_solution.objective_value,
        bound,
        np.array(best.primal_solution.variable_values.values),
        np.array(best.dual_solution.dual_values.values),
    )
