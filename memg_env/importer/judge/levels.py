"""Whether a series is of the size that its role has, which tells a wrong unit or sign."""

from collections.abc import Iterator

import numpy as np

from memg_env.importer.judge.currencies import find_currency
from memg_env.importer.judge.subject import Subject
from memg_env.importer.time.clock import DAY_S

DOLLARS_PER_KWH = 5e-4, 2.0  # the range of a believable median
MOST_IN_ANY_CURRENCY = 5.0  # without a doubt
MOST_W_PER_M2 = 1500.0  # the sun gives 1,361 above the air, and clouds' edges add a little
AIR_C = -70.0, 57.0


def wrong_price(subject: Subject) -> Iterator[str]:
    if subject.role != "price" or not subject.values.any():
        return
    usual = float(np.median(np.abs(subject.values[subject.values != 0])))
    currency, per_dollar = find_currency(subject.currency) or ("", 1)
    evidence = f"its median is {usual:,.4g} {currency}".rstrip() + " per kWh"
    if usual < DOLLARS_PER_KWH[0] * per_dollar:
        yield f"{evidence}, which seems too low. If the file's are per kWh, {subject.unit('/kWh')}"
        return
    remedy = f"If it is per MWh, {subject.unit('/MWh')}; if in cents, {subject.unit('ct/kWh')}"
    if currency and usual > DOLLARS_PER_KWH[1] * per_dollar:
        yield f"{evidence}, which seems too high. {remedy}"
    elif not currency and usual > MOST_IN_ANY_CURRENCY:
        settle = "set the plant's currency" if subject.in_plant else subject.unit("/kWh")
        # A unit settles it, and so does a currency that is not in the list.
        if not (subject.currency if subject.in_plant else subject.has_unit):
            yield f"{evidence}, which seems high. {remedy}; if it is right, as in yen, {settle}"


def wrong_temperature(subject: Subject) -> Iterator[str]:
    if subject.role not in ("air", "temperature"):
        return
    low, middle, high = np.quantile(subject.values, [0.03, 0.5, 0.97])
    per_day = min(max(DAY_S // subject.step_s, 1), len(subject.values))
    days = subject.values[: len(subject.values) // per_day * per_day].reshape(-1, per_day)
    swing = np.median(np.ptp(days, axis=1))
    evidence = f"it lies mostly from {low:,.4g} to {high:,.4g} °C"
    if low > 200 and high < (335 if subject.role == "air" else 400) and swing < 30:
        yield f"{evidence}. If it is in kelvin, {subject.unit('kelvin')}"
    elif subject.role == "temperature" or not (AIR_C[0] < middle < 400):
        return
    elif high > 135 or (swing > 45 and low > -700):
        yield f"{evidence}. If it is in tenths of a degree, {subject.times(0.1)}"
    elif high > AIR_C[1] or middle > 43:
        yield f"{evidence}. If it is in Fahrenheit, {subject.unit('degF')}"


def wrong_irradiance(subject: Subject) -> Iterator[str]:
    if subject.role != "irradiance":
        return
    high, peak = np.quantile(subject.values, 0.97), subject.values.max()
    if high > MOST_W_PER_M2:
        unit = "J/m2" if high > 20_000 else "kJ/m2"
        yield (
            f"it reaches {peak:,.0f} W/m², and the sun gives 1,361 above the air. "
            f"If it is in {unit} for each interval, {subject.unit(unit)}"
        )
    elif 0 < peak < 1.5 and len(subject.values) * subject.step_s >= DAY_S:
        yield f"it never exceeds {peak:.3g} W/m². If it is in kW/m², {subject.unit('kW/m2')}"


def wrong_sign(subject: Subject) -> Iterator[str]:
    values = subject.values
    if subject.role not in ("load", "pv", "irradiance") or values.min() >= 0:
        return
    # Inverters and sensors show a little below zero at night.
    if subject.role != "load" and values.min() > -0.05 * values.max():
        return
    lowest = int(values.argmin())
    evidence = (
        f"{(values < 0).sum():,} of its {len(values):,} values are negative, "
        f"down to {values[lowest]:,.4g} at {subject.when(lowest)}"
    )
    if values.max() <= -0.05 * values.min():
        yield f"{evidence}. If the file counts the other way round, {subject.times(-1)}"
    else:
        yield (
            f"{evidence}, which a plant refuses. If it is a meter's balance, add the generation "
            "to it, as NAME=BALANCE+GENERATION; or call it net if that is meant."
        )
