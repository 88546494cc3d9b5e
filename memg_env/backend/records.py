"""What happened in an episode, as a table and as itemised costs."""

from memg_env.model.ledger import (
    SERIES,
    costs_by_device,
    episode_table,
    itemised_costs,
    penalised_kwh,
    series_of,
    start_of,
    step_costs,
    step_values,
    symbol_values,
)

__all__ = [
    "SERIES",
    "costs_by_device",
    "episode_table",
    "itemised_costs",
    "penalised_kwh",
    "series_of",
    "start_of",
    "step_costs",
    "step_values",
    "symbol_values",
]
