"""A run's `EnvConfig`: reading it, and naming it in the run's results."""

from collections.abc import Iterable, Sequence
from typing import Any

from memg_env import InputError, Plant
from memg_env.simulator.config import EnvConfig
from memg_experiments.evaluation.forecasters import forecast_facts, with_forecast

Control = str | Sequence[str] | None  # as a user gives it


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
    plants = with_forecast(plants, forecaster)
    config = read_config(forecaster=None if forecaster is None else plants[0].forecaster, **options)
    for plant in plants:
        _check_control(plant, config)
    return plants, config


def configured(plant: Plant, config: EnvConfig) -> Plant:
    """A competition's plant, with the chosen forecast."""
    plant = plant.with_forecaster(config.forecaster)
    if not isinstance(plant.forecaster, str):
        raise InputError(
            "forecaster: a competition takes no class, since its files could not replay it; "
            "give a name such as 'none'"
        )
    _check_control(plant, config)
    return plant


def _check_control(plant: Plant, config: EnvConfig) -> None:
    try:
        plant.task(config.control)
    except InputError as error:
        raise InputError(f"{plant.name}: {error}") from None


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
