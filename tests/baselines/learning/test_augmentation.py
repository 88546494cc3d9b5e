"""Episodes beyond what the training days hold."""

import numpy as np
from pytest import approx  # noqa: PT013

from memg_baselines.learning.augmentation import overloads, with_scaled_loads
from plants import battery, frame, shop


def test_only_a_plant_that_overloads_gets_loads_beyond_the_measured():
    series = frame(2, kw=[40, 50], price=[1, 2])
    tight, roomy = (shop(series, "price", "kw", kw, store=battery()) for kw in (49, 50))
    assert (overloads(tight), overloads(roomy)) == (True, False)
    episodes = with_scaled_loads(
        tight, tight.episodes("train").subset([0] * 99), np.random.default_rng(0)
    )
    kw, price = episodes.select(("kw", "price")).T
    assert kw[1] / kw[0] == approx(50 / 40)
    assert kw[1].min() < 45 < 55 < kw[1].max()
    assert set(price.ravel()) == {1, 2}
