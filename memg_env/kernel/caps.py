"""Limits that need no row of the step's LP, so that a step takes time in proportion to them."""

from memg_env.kernel.arrays import Program
from memg_env.kernel.jit import inline

PRECEDENCE = 1e-3  # of a request's bonus; it outweighs any price
ROUNDING = 1e-12  # of the size of an excess's terms


@inline
def apply_caps(program: Program) -> None:
    """Cut the requests to their caps. Where not all can be met, the least slack goes first."""
    upper, requests = program.lp.upper, program.lp.requests
    for index in range(len(program.caps)):
        rule = program.caps[index]
        column, cap_kw = rule["column"], max(program.work[rule["cap"]], 0.0)
        upper[column] = requests[column]["asked"] = min(upper[column], cap_kw)
        requests[column]["ceiling"] = min(requests[column]["ceiling"], cap_kw)
        if rule["slack"]:
            urgency = 1.0 / (2.0 + max(program.work[rule["slack"]], -1.0))
            program.bonus_shares[column] = 1.0 + PRECEDENCE * (1.0 + urgency)


@inline
def find_excesses(program: Program) -> None:
    """Once the flows are known. Like `evaluate`, but no result is negative or mere rounding."""
    terms, work = program.excesses, program.work
    total = size = 0.0
    for index in range(len(terms)):
        term = terms[index]
        value = term["scale"] * work[term["a"]] * work[term["b"]]
        total = total + value if term["keep"] else value
        size = size + abs(value) if term["keep"] else abs(value)
        work[term["slot"]] = total if total > ROUNDING * size else 0.0
