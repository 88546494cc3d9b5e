"""All that looks wrong in a series. A new doubt is one function, listed here."""

from memg_env.importer.judge.levels import (
    wrong_irradiance,
    wrong_price,
    wrong_sign,
    wrong_temperature,
)
from memg_env.importer.judge.shapes import frozen, jumps, only_rises, spikes
from memg_env.importer.judge.subject import Subject
from memg_env.importer.judge.sun import wrong_sun
from memg_env.importer.table.sheet import Question

# Each of these would set off the others, so the first that finds something speaks alone.
OVERRIDING = (only_rises, jumps)
INDEPENDENT = (
    *(wrong_price, wrong_temperature, wrong_irradiance, wrong_sign),
    *(wrong_sun, spikes, frozen),
)
# Series that were read rightly may set these off too. The others stop an import.
WARNINGS = (wrong_sign, spikes, frozen)


def doubts_about(subject: Subject) -> list[str]:
    """Each gives its evidence, and then a remedy."""
    found = [(check, doubt) for check in OVERRIDING for doubt in check(subject)][:1]
    found = found or [(check, doubt) for check in INDEPENDENT for doubt in check(subject)]
    return [
        (str if check in WARNINGS else Question)(f"{subject.name}: {doubt}")
        for check, doubt in found
    ]
