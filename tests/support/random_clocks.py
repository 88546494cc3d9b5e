"""Random plants on whose first day the clocks change, and a block's rules on the wall clock."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from memg_env import Block, Storage, Supply

CHANGING = range(100_000, 110_000)  # the seeds whose plants are those from seed 0 on, in Berlin


def with_clock_change(plant, seed):
    """With a block and a due level near the changed hour, and a supply with the default export."""
    rng = np.random.default_rng([seed, 11])
    start, step = rng.choice(["2025-03-30", "2025-10-26"]), f"{plant.step_minutes}min"
    time = pd.date_range(str(start), periods=len(plant.series), freq=step, tz="Europe/Berlin")
    opens, hours = int(rng.integers(1, 7)), int(rng.integers(1, 4))
    added = {
        "kiln": Block(
            carrier="power",
            power_kw=15,
            hours=hours,
            window=(f"{opens:02}:00", f"{rng.integers(11, 23)}:00"),
            usual_start=f"{opens + rng.integers(3):02}:00",
            price=rng.uniform(0, 0.1),
        ),
        "van": Storage(
            carrier="power",
            max_kwh=40,
            initial_kwh=10,
            max_charge_kw=15,
            max_discharge_kw=10,
            charge_efficiency=0.9,
            discharge_efficiency=0.9,
            end="free",
            due_kwh={f"0{rng.integers(2, 5)}:00": rng.uniform(10, 35)},
        ),
        "neighbour": Supply(carrier="power", price=0.8, export_price=0.3, max_kw=rng.uniform(2, 9)),
    }
    return plant.replace(series=plant.series.assign(time=time), devices=plant.devices | added)


def first_step_from(index, date, time):
    """The step that begins when the clock first shows this time, or has jumped past it."""
    return int(np.argmax([*(index >= date + pd.Timedelta(f"{time}:00")), True]))


def audit_block(audit, name, block):
    """Once on each date and within its window; unbroken, unless it is divisible."""
    kw, index = audit.flow(f"{name}.demand", block.power_kw), audit.table.index
    audit.demanded[block.carrier] += kw
    expected, length = np.zeros(len(kw)), round(block.hours / audit.dt)
    for date in index[audit.day // 2 :: audit.day].normalize():
        first, end, usual = (
            first_step_from(index, date, time) for time in (*block.window, block.usual_start)
        )
        if block.divisible:
            expected[first:end], usual_run = kw[first:end], slice(usual, usual + length)
            audit.cost[usual_run] += block.price * (block.power_kw - kw[usual_run]) * audit.dt
            missed_kwh = kw[first:end].sum() * audit.dt - block.power_kw * block.hours
            audit.penalty_kwh[(first // audit.day + 1) * audit.day - 1] += abs(missed_kwh)
            continue
        start = first + int(np.argmax(kw[first:end] > block.power_kw / 2))
        assert start + length <= end
        expected[start : start + length] = block.power_kw
        audit.cost[start] += block.price * block.power_kw * block.hours * (start != usual)
    assert_allclose(kw, expected, atol=1e-6)


def due_levels(audit, store):
    """For each step, the level that is due when it ends."""
    index, levels = audit.table.index, np.zeros(len(audit.table))
    for date in index[audit.day // 2 :: audit.day].normalize():
        for time, kwh in (store.due_kwh or {}).items():
            levels[first_step_from(index, date, time) - 1] = kwh
    return levels
