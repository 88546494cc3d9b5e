"""A linear Pyomo model as `LinearProblem`s, whose numbers follow from its mutable parameters.

Pyomo's own persistent interface evaluates each changing number in Python, which takes several times
as long as HiGHS needs to re-solve. Here they are all evaluated by one numpy expression.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, SumExpression
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.repn import generate_standard_repn

from memg_baselines.milp.problem import Indices, LinearProblem, Numbers, Pattern
from memg_env.model.expr import Expr
from memg_env.utils.array_types import Floats


class Matrix:
    """The active part of a model. `variables` are the columns, and `constraints` the rows."""

    def __init__(self, model: Any, parameters: Sequence[Any] = ()) -> None:
        """`problem` takes the values of `parameters`; all others keep the values they have now."""
        self._model = model  # its variables and constraints refer to it only weakly
        self.variables = list(model.component_data_objects(pyo.Var, active=True))
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        self._integer = np.array([variable.is_integer() for variable in self.variables], bool)
        self._column_of = {id(variable): j for j, variable in enumerate(self.variables)}
        self._parameter_of = {id(parameter): k + 1 for k, parameter in enumerate(parameters)}

        (objective,) = model.component_data_objects(pyo.Objective, active=True)
        linear = _linear_form(objective.expr)
        cost = [0.0] * len(self.variables)
        for variable, coefficient in zip(linear.linear_vars, linear.linear_coefs, strict=True):
            cost[self._column_of[id(variable)]] = coefficient
        rows = [_linear_form(constraint.body) for constraint in self.constraints]
        self._pattern = Pattern(
            [len(row.linear_vars) for row in rows],
            self.columns([variable for row in rows for variable in row.linear_vars]),
        )
        pairs = list(zip(self.constraints, rows, strict=True))
        parts = [
            cost,
            [-math.inf if v.lower is None else v.lower for v in self.variables],
            [math.inf if v.upper is None else v.upper for v in self.variables],
            [-math.inf if c.lower is None else c.lower - row.constant for c, row in pairs],
            [math.inf if c.upper is None else c.upper - row.constant for c, row in pairs],
            [coefficient for row in rows for coefficient in row.linear_coefs],
        ]
        ends = np.cumsum([len(part) for part in parts])
        self._parts = [slice(end - len(part), end) for part, end in zip(parts, ends, strict=True)]
        self._compile([number for part in parts for number in part] + [linear.constant])

    def columns(self, variables: Any) -> Indices:
        return np.array([self._column_of[id(variable)] for variable in variables], np.int32)

    def problem(self, parameter_values: Floats | Sequence[float] = ()) -> LinearProblem:
        values = np.concatenate([[1.0], parameter_values])
        terms = self._scale * values[self._first] * values[self._second]
        flat = self._constants + np.bincount(self._position, terms, len(self._constants))
        numbers = Numbers._make([*(flat[part] for part in self._parts), float(flat[-1])])
        return LinearProblem(self._pattern, numbers, self._integer)

    def _compile(self, numbers: Sequence[Any]) -> None:
        """Each number becomes a constant and terms scale · p[first] · p[second], with p[0] = 1."""
        self._constants = np.zeros(len(numbers))
        terms = []
        for position, number in enumerate(numbers):
            polynomial = self._polynomial(number)
            if not isinstance(polynomial, Expr):
                self._constants[position] = polynomial
                continue
            for factors, scale in polynomial.terms.items():
                first, second = [*map(int, factors), *[0] * (2 - len(factors))]
                terms.append((position, first, second, scale))
        table = np.array(terms, float).reshape(-1, 4)
        self._position, self._first, self._second = table[:, :3].T.astype(np.intp, order="C")
        self._scale = table[:, 3].copy()

    def _polynomial(self, node: Any) -> Any:
        if isinstance(node, int | float):
            return node
        if id(node) in self._parameter_of:
            return Expr.symbol(str(self._parameter_of[id(node)]))
        if not node.is_expression_type():
            return pyo.value(node)
        if isinstance(node, SumExpression):
            terms = [self._polynomial(term) for term in _terms(node)]
            return Expr.sum(map(Expr.of, terms)) if Expr in map(type, terms) else sum(terms)
        arguments = [self._polynomial(argument) for argument in node.args]
        if isinstance(node, ProductExpression):
            return arguments[0] * arguments[1]
        if isinstance(node, NegationExpression):
            return -arguments[0]
        if isinstance(node, MinExpression | MaxExpression):  # a binary's limit, within 0 and 1
            return next((a for a in arguments if isinstance(a, Expr)), pyo.value(node))
        if isinstance(node, DivisionExpression):
            return arguments[0] / arguments[1]
        raise ValueError(f"{node} is not a polynomial in the parameters")


def _terms(total: Any) -> Iterator[Any]:
    """Without recursion, as Pyomo nests a sum of parameters one level deeper for each term."""
    pending = [total]
    while pending:
        node = pending.pop()
        if isinstance(node, SumExpression):
            pending += reversed(node.args)
        else:
            yield node


def _linear_form(expression: Any) -> Any:
    form = generate_standard_repn(expression, compute_values=False, quadratic=False)
    if not form.is_linear():
        raise ValueError(f"{expression} is not linear")
    return form
