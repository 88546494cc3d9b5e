"""An entry to start from: charge batteries while the price is low, and drain them at its peak."""

import numpy as np
from numpy.typing import NDArray

from memg_env import Storage, Task


class Controller:
    def __init__(self, task: Task) -> None:
        """Do slow work here. `task.training_series` is yours to learn from."""
        self.task = task.without_control()  # the env dispatches converters and supplies
        stores = {name: d for name, d in task.devices.items() if isinstance(d, Storage)}
        self.batteries = [name for name, store in stores.items() if store.carrier == "electricity"]

    def act(self, observation: NDArray[np.float32]) -> NDArray[np.float64]:
        """One number from -1 to 1 for each of `task.action_names`; 0 is idle."""
        now = self.task.decode(observation)
        prices = next((ahead for name, ahead in now.outlook.items() if "price" in name), np.ones(1))
        is_cheap = prices[0] < 0.6 * prices.max()
        is_dear = prices[0] == prices.max() > 1.3 * prices.min()
        share = 1.0 if is_cheap else -0.25 if is_dear else 0.0
        return np.array([share * (name in self.batteries) for name in self.task.action_names])
