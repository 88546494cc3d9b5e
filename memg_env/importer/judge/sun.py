"""Whether the sun shines when it should, which tells a wrong time zone."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from memg_env.importer.judge.subject import Subject
from memg_env.importer.time.clock import DAY_S, offset_name

NOON_HOURS = 10.5, 15.1  # by the clock: from eastern Poland in November to western China
USUAL_NOON_HOUR = 12.4
MOST_NIGHT_SHARE = 0.12  # from 22:00 to 03:00; the midnight sun of Svalbard stays below it
LEAST_SEASON_DAYS = 5


def wrong_sun(subject: Subject) -> Iterator[str]:
    values, step_s = subject.values.clip(min=0), subject.step_s
    if subject.role not in ("pv", "irradiance") or len(values) * step_s < DAY_S or step_s > 10800:
        return
    # The middle of daylight, unlike the peak, is the same for panels that face east or west.
    floor, peak = np.quantile(values, [0.05, 0.99])
    is_light = (values > floor + 0.02 * (peak - floor)) & ~subject.is_filled
    if not is_light.any():
        return
    noon, sharpness = _middle_hour(subject.wall[is_light] + step_s // 2)
    hour = (subject.wall + step_s // 2) % DAY_S / 3600
    night_share = values[(hour >= 22) | (hour < 3)].sum() / values.sum()
    at_night = f"{night_share:.0%} of its sun falls between 22:00 and 03:00"
    if sharpness > 0.2 and not NOON_HOURS[0] <= noon <= NOON_HOURS[1]:
        evidence = f"its daylight is centred on {int(noon):02}:{int(noon % 1 * 60):02}"
        evidence += f", and {at_night}" * bool(night_share > 0.02)
        yield f"{evidence}. {_zone_remedy(subject, round(noon - USUAL_NOON_HOUR))}"
    elif night_share > MOST_NIGHT_SHARE:
        yield f"{at_night}. Check that it is the right column, with several values a day."
    else:
        yield from _follows_the_clocks(subject, is_light)


def _follows_the_clocks(subject: Subject, is_light: NDArray[np.bool_]) -> Iterator[str]:
    """The sun knows no daylight saving: in elapsed time, its noon moves by 16 minutes at most."""
    offsets, middles = subject.wall - subject.steady, subject.steady + subject.step_s // 2
    seasons = [offsets == offsets.min(), offsets == offsets.min() + 3600]
    if any((s & is_light).sum() * subject.step_s < LEAST_SEASON_DAYS * DAY_S / 2 for s in seasons):
        return
    winter, summer = (_middle_hour(middles[season & is_light])[0] for season in seasons)
    if (minutes := 60 * ((winter - summer + 12) % 24 - 12)) < 40:
        return
    evidence = f"its sun comes {minutes:.0f} minutes earlier under daylight saving than outside it"
    if subject.has_own_zone or subject.in_plant:
        yield f"{evidence}. Its file ignores daylight saving: read that in a fixed zone."
        return
    standard = int(offsets.min()) / 3600
    remedy = f"If the file keeps winter time, {subject.flag('--timezone', _zone(standard))}"
    if 0 < abs(standard) <= 2:
        remedy += f"; if UTC, {subject.flag('--timezone', 'UTC')}"
    yield f"{evidence}. {remedy}"


def _middle_hour(seconds: NDArray[np.int64]) -> tuple[float, float]:
    """The mean hour around the clock's face; and from 0 to 1, how closely they gather there."""
    mean = np.exp(2j * np.pi * (seconds % DAY_S) / DAY_S).mean()
    return float(np.angle(mean) / (2 * np.pi) * 24 % 24), float(abs(mean))


def _zone_remedy(subject: Subject, late_hours: int) -> str:
    offset = float(np.median(subject.wall - subject.steady)) / 3600
    site, file = _zone(offset - late_hours), offset + late_hours
    if subject.in_plant:
        if subject.has_own_zone:
            return (
                f'If the site\'s clock is near {site}, set timezone = "{site}" or the name of its '
                "zone; else import the column anew, with the zone of its file."
            )
        return "Import it anew, with the zones of its file and of the site."
    of_site = (
        f"If the site's clock is near {site}, {subject.flag('--timezone', site, for_all=True)}"
    )
    if subject.has_own_zone:
        return f"{of_site} (or the name of its zone); else the file's zone is wrong."
    if offset == 0 and abs(late_hours) > 3:  # more likely a file in UTC, from a site far away
        return f"{of_site} {subject.flag('--timezone', 'UTC').removeprefix('pass ')}"
    zone = _zone(0 if abs((file + 12) % 24 - 12) <= 1.5 else file)
    return f"If the file's times are in {zone}, {subject.flag('--timezone', zone)}"


def _zone(hours: float) -> str:
    """From UTC-11 to below UTC+13."""
    return offset_name(60 * ((round(60 * hours) + 660) % 1440 - 660))
