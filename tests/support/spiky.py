"""A plant on which only a forecast of the day pays, and a controller that trusts one."""

from inspect import getsource

import numpy as np

from memg_env import Splits
from plants import battery, frame, shop

SIMULATED = "simulated(skill=0.6)"
SPLITS = Splits(test_from="2024-07-03", validation_weeks=0)
# Each day has one dear hour, which only a forecast of the day can tell.
DEAR_HOURS = np.random.default_rng(0).integers(4, 20, 34)


def spiky(dear_hours=DEAR_HOURS, **fields):
    """Whoever foresees the hour at 3 sells 10 kWh in it that cost 1, and so saves 20."""
    price = 1 + 2 * (np.arange(24) == dear_hours[:, None])
    fields = {"splits": SPLITS, "published": (), **fields}
    return shop(
        frame(len(dear_hours), price=price.ravel()), "price", fields=fields, store=battery()
    )


PLANT = spiky()


class Seer:
    """Drains the store in the hour that looked dearest at midnight, and fills it an hour before."""

    def __init__(self, task):
        self.task = task

    def act(self, observation):
        now = self.task.decode(observation)
        if now.step == 0:
            self.dearest = now.outlook["price"].argmax()
        return [float(now.step == self.dearest - 1) - (now.step == self.dearest > 0)]


def foretold(error=0.0):
    """`PLANT`, with a column that forecasts its price."""
    series = PLANT.series.assign(told=PLANT.series["price"] + error)
    return PLANT.replace(series=series, forecasts={"price": {"column": "told", "issued": "12:00"}})


class Almanac:
    """A forecaster that knows `DEAR_HOURS` by the date. With `late`, it is so many hours off."""

    def __init__(self, task, late: int = 0):
        self.late = late

    def predict(self, past, start):
        day = (start - np.datetime64("2024-06-03")) // np.timedelta64(1, "D")
        hours = past.shape[1] + np.arange(23)
        return 1.0 + 2 * (hours == DEAR_HOURS[day, None] + self.late)[..., None]


ALMANAC_FILE = f"import numpy as np\nDEAR_HOURS = np.array({DEAR_HOURS.tolist()})\n" + getsource(
    Almanac
)
