"""Between an action and the power that it requests. The kernel's `place_requests` does the same.

Each function takes the values of one step, or arrays of many.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from memg_env.model.primitives import Action, Flow


class Span(NamedTuple):
    """The signed powers that -1, 0 and +1 request."""

    lowest_kw: Any
    idle_kw: Any
    highest_kw: Any

    def share(self, kw: Any) -> Any:
        """The action that comes nearest to requesting this power."""
        above_kw = kw - self.idle_kw
        room_kw = np.where(
            above_kw < 0, self.idle_kw - self.lowest_kw, self.highest_kw - self.idle_kw
        )
        return np.clip(above_kw / np.where(room_kw > 0, room_kw, np.inf), -1, 1)


def span_of(action: Action, flows: Mapping[str, Flow], values: Mapping[str, Any]) -> Span:
    highest_kw = flows[action.positive].max_kw.evaluate(values)
    lowest_kw = -flows[action.flows[-1]].max_kw.evaluate(values)
    if action.idle is None:
        return Span(lowest_kw, 0.0, highest_kw)
    lowest_kw *= action.negative is not None
    at_least, at_most = (formula.evaluate(values) for formula in action.idle)
    wanted_kw = np.maximum(at_least, np.minimum(at_most, 0.0))
    return Span(lowest_kw, np.clip(wanted_kw, lowest_kw, highest_kw), highest_kw)
