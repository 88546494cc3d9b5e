"""Choosing a run's control and forecast, and naming them in its results."""

import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from memg_env import InputError, Plant
from memg_env.agent.policy_spec import OtherForecastWarning, PolicyWarning
from memg_env.plant.file import with_forecaster

# Choosing which further devices controllers drive, and naming them in results.


Control = str | Sequence[str] | None


def read_control(control: Control, plants: Iterable[Plant]) -> str | tuple[str, ...] | None:
    """None, "all" or sorted names, so that equal choices are spelt alike.

    It raises unless every plant has those devices.
    """
    given: Any = [control] if isinstance(control, str) else [] if control is None else control
    if not isinstance(given, Sequence) or not all(isinstance(each, str) for each in given):
        raise InputError(f"control: should be 'all' or names of devices, not {control!r:.60}")
    names = tuple(sorted({name.strip() for each in given for name in each.split(",")}))
    if "all" in names and len(names) > 1:
        raise InputError("control: give 'all' or names of devices, but not both")
    chosen = "all" if names == ("all",) else names or None
    for plant in plants:
        try:
            plant.task(chosen)
        except InputError as error:
            raise InputError(f"{plant.name}: {error}") from None
    return chosen


def spelt(control: Control) -> str:
    """As the command line takes it."""
    return control if isinstance(control, str) else ",".join(control or ())


def control_facts(control: Control) -> dict[str, Any]:
    """A result's `control`, if it has one."""
    if not control:
        return {}
    return {"control": control if isinstance(control, str) else list(control)}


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


# Choosing a plant's forecast, and naming it in results.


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


# Gathering the warnings about policies, for a result to show.


_lock = threading.RLock()  # `catch_warnings` changes the whole process


@contextmanager
def collecting_warnings(may_cross: bool = True) -> Iterator[list[str]]:
    """It also gets those of a policy that a user's own class loads. Other warnings pass.

    Without `may_cross`, playing a policy on another forecast is an error.
    """
    lines: list[str] = []

    def collect(*arguments: Any, **options: Any) -> None:
        warning = arguments[0]
        if isinstance(warning, OtherForecastWarning) and not may_cross:
            raise InputError(f"{warning}; {warning.remedy}")
        if not isinstance(warning, PolicyWarning):
            show(*arguments, **options)
        elif str(warning) not in lines:
            lines.append(str(warning))

    with _lock, warnings.catch_warnings():
        warnings.simplefilter("always", PolicyWarning)
        show, warnings.showwarning = warnings.showwarning, collect
        yield lines
