"""Choosing which further devices controllers drive, and naming them in results."""

from collections.abc import Iterable, Sequence
from typing import Any

from memg_env import InputError, Plant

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
