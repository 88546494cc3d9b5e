"""Between a plant's usual actions and those under `control`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from memg_env.model.ledger import series_of, step_values
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats


def with_dispatch(actions: Floats, table: pd.DataFrame, controlled: Network) -> Floats:
    """An episode's usual actions, and further ones that ask for what the env made its devices do.

    `table` is that of the whole episode, as it was played without `control`.
    """
    further = controlled.actions[actions.shape[1] :]
    if not further:
        return actions
    record = {name: table[flow.column].to_numpy() for name, flow in controlled.flows.items()}
    record |= {name: table[name].to_numpy() for name in controlled.stocks}
    values = step_values(controlled, series_of(controlled, table), record)
    others = replace(controlled, actions=further).action_following(values, len(actions))
    return np.hstack([actions, others])
