"""Products of a binary and a bounded variable, made linear without error."""

from typing import Any

import pyomo.core as pyo
from pyomo.repn import generate_standard_repn


def linearize(block: Any) -> None:
    """Rewrite the block's rows and `cost`. Their parameters keep the values they have now."""
    rows = list(block.component_data_objects(pyo.Constraint, active=True))
    block.product = pyo.VarList()
    block.product_limits = pyo.ConstraintList()
    products: dict[tuple[int, int], Any] = {}

    def product(first: Any, second: Any) -> Any:
        on, amount = (first, second) if first.is_binary() else (second, first)
        if (key := (id(on), id(amount))) not in products:
            low, high = amount.bounds
            both = products[key] = block.product.add()
            both.bounds = min(low, 0), max(high, 0)
            block.product_limits.add(both >= low * on)
            block.product_limits.add(both <= high * on)
            block.product_limits.add(both >= amount - high * (1 - on))
            block.product_limits.add(both <= amount - low * (1 - on))
        return products[key]

    def linear(expression: Any) -> Any:
        form = generate_standard_repn(expression)
        variables = [*form.linear_vars, *(product(*pair) for pair in form.quadratic_vars)]
        scales = [*form.linear_coefs, *form.quadratic_coefs]
        return form.constant + sum(a * x for a, x in zip(scales, variables, strict=True))

    for row in rows:
        # `polynomial_degree` overlooks a product whose parameter is 0, but `Matrix` does not.
        if not generate_standard_repn(row.body, compute_values=False, quadratic=False).is_linear():
            row.set_value((row.lower, linear(row.body), row.upper))
    block.cost.expr = linear(block.cost.expr)
