"""A plant as linear equations: its network, primitives, penalties and periods."""

from memg_env.model.expr import ZERO, Expr, is_unlimited
from memg_env.model.extents import Extents
from memg_env.model.extra_demand import price_columns, price_decimals, with_extra_demand
from memg_env.model.intervals import Interval
from memg_env.model.network import Network
from memg_env.model.penalty import rounded_up, shedding_gains
from memg_env.model.periods import GoesOn, Period, Times, bounds_of, row_shares
from memg_env.model.primitives import Action, Excess, Flow, Idle, Input, Limit, Role, Switch
from memg_env.model.requests import span_of
from memg_env.model.traits import event_demand, is_slow, meters, net_demand, peaks
from memg_env.model.unserved import (
    OwnUnserved,
    covered_demand,
    covered_flows,
    expects_shortage,
    miss_prices,
    own_unserved,
    penalty_range,
)

__all__ = [
    "ZERO",
    "Action",
    "Excess",
    "Expr",
    "Extents",
    "Flow",
    "GoesOn",
    "Idle",
    "Input",
    "Interval",
    "Limit",
    "Network",
    "OwnUnserved",
    "Period",
    "Role",
    "Switch",
    "Times",
    "bounds_of",
    "covered_demand",
    "covered_flows",
    "event_demand",
    "expects_shortage",
    "is_slow",
    "is_unlimited",
    "meters",
    "miss_prices",
    "net_demand",
    "own_unserved",
    "peaks",
    "penalty_range",
    "price_columns",
    "price_decimals",
    "rounded_up",
    "row_shares",
    "shedding_gains",
    "span_of",
    "with_extra_demand",
]
