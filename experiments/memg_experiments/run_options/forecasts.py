"""Choosing a plant's forecast, and naming it in results."""

from collections.abc import Iterable

from memg_env import InputError, Plant
from memg_env.plant.file import with_forecaster

MEANINGS = {
    "none": ": the season's mean alone",
    "persistence": ": the present value",
    "yesterday": ": the default, corrected by the last 24 hours",
}


def with_named_forecast(plant: Plant, forecaster: str | None) -> Plant:
    """None keeps the plant's own. A class is refused, since no stored result could name it."""
    if callable(forecaster):
        raise InputError("forecaster: only an env takes a class; here give a name such as 'none'")
    return with_forecaster(plant, forecaster)


def forecast_facts(plants: Iterable[Plant]) -> dict[str, str]:
    """A result's `forecaster`, and a `forecast_note` to show. The default forecast has neither."""
    plants = list(plants)
    notes = {plant.task().forecaster: _note_on(plant) for plant in plants}
    if set(notes) == {"default"}:
        return {}
    note = next(iter(notes.values()))
    if len(notes) > 1:
        note = " ".join(f"{plant.name}: {_note_on(plant)}" for plant in plants)
    return {"forecaster": "; ".join(notes), "forecast_note": note}


def _note_on(plant: Plant) -> str:
    task = plant.task()
    if task.training.choice.is_perfect:
        return "The forecast is perfect: it is the truth, which no real forecast knows."
    if task.training.is_simulated:
        return f"The forecast is {task.forecaster}: the truth plus random errors, not a real one."
    return f'The forecast is "{task.forecaster}"{MEANINGS.get(task.forecaster, "")}.'
