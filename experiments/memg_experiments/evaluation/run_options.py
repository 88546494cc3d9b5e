"""A run's `EnvConfig`: reading it, and naming it in the run's results."""

from collections.abc import Iterable, Sequence
from typing import Any

from memg_env import InputError, Plant
from memg_env.plant.file import with_forecaster
from memg_env.simulator.config import EnvConfig

Control = str | Sequence[str] | None  # as a user gives it

MEANINGS = {
    "none": ": the season's mean alone",
    "persistence": ": the present value",
    "yesterday": ": the default, corrected by the last 24 hours",
}


def read_config(*, control: Control = None, **options: Any) -> EnvConfig:
    """A run's env options. Its `control` may be spelt as on the command line: ["a,b"], ["all"]."""
    given = EnvConfig(control=control).control or ()
    words = [given] if isinstance(given, str) else given
    names = {name.strip() for word in words for name in word.split(",")}
    if "all" in names and len(names) > 1:
        raise InputError("control: give 'all' or names of devices, but not both")
    return EnvConfig(control="all" if "all" in names else list(names), **options)


def configure(
    plants: Iterable[Plant], *, forecaster: object = None, **options: Any
) -> tuple[list[Plant], EnvConfig]:
    """From a user's arguments: the plants with the chosen forecast, and the run's options."""
    plants = [with_named_forecast(plant, forecaster) for plant in plants]
    config = read_config(forecaster=None if forecaster is None else plants[0].forecaster, **options)
    return [configured(plant, config) for plant in plants], config


def configured(plant: Plant, config: EnvConfig) -> Plant:
    """The plant with the chosen forecast. It raises unless it has the devices to control."""
    plant = with_named_forecast(plant, config.forecaster)
    try:
        plant.task(config.control)
    except InputError as error:
        raise InputError(f"{plant.name}: {error}") from None
    return plant


def config_facts(config: EnvConfig, plants: Iterable[Plant]) -> dict[str, Any]:
    """A result's record of its options. Its forecast is the chosen one, or the plants' own."""
    return forecast_facts(plants) | config.replace(forecaster=None).dump()


def spelt(control: Control) -> str:
    """As the command line takes it."""
    return control if isinstance(control, str) else ",".join(control or ())


def control_note(control: Control, driving: Sequence[str] | None = None) -> dict[str, str]:
    """A result's `control_note`. `driving` names the controllers that took the further actions.

    Without `driving`, the note states a competition's rule, and not what happened.
    """
    if not control:
        return {}
    devices = "all converters and supplies" if control == "all" else spelt(control)
    if driving is not None and not driving:
        line = f"No controller used the control of {devices}; the env dispatched them."
    else:
        who = "entries may also drive" if driving is None else f"{', '.join(driving)} also drove"
        line = (
            f"Under control, {who} {devices}; for the others and for idle the env dispatches them."
        )
    return {"control_note": line}


def with_named_forecast(plant: Plant, forecaster: object) -> Plant:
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
