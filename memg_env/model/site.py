"""The drawing board on which each device writes down its primitives."""

from __future__ import annotations

from typing import TypeVar

from memg_env.model.draft import Draft, Meter, place_of, qualify
from memg_env.model.expr import ZERO, Expr
from memg_env.model.site_base import Foreign
from memg_env.model.site_rules import SiteRules
from memg_env.model.site_series import SiteSeries
from memg_env.model.site_variables import SiteVariables
from memg_env.utils.errors import InputError, suggest

Kind = TypeVar("Kind")


def lower_device(draft: Draft, hub: str, device: str) -> None:
    """Let a device write its primitives, unless another one has already needed them."""
    if (name := qualify(hub, device)) not in draft.lowered:
        draft.lowered.add(name)
        try:
            draft.scopes[hub][device].lower(Site(draft, hub, device))
        except InputError as error:
            if str(error).startswith(("devices.", "hubs.")):  # from a device that it needed
                raise
            raise InputError(f"{place_of(hub, device)}: {error}") from None


class Site(SiteSeries, SiteVariables, SiteRules):
    """One device's view of the plant, on which it declares its flows, stocks and actions.

    You do not build one: the plant passes it to `Device.lower`. It is not a place; it has this name
    because a device is built on it.

    Its methods return symbols, which combine with numbers by `+`, `-` and `*` into the formulas of
    one step. A formula must be linear in flows and stocks, with at most two symbols in a term. A
    name given here is prefixed with the device's own, so the flow "charge" of "battery" is
    `battery.charge`.

    ## Attributes
    - `name`: the device's name.
    - `step_hours`: the length of a step.
    - `day_steps`: how many steps a day has.
    - `episode_steps`: how many steps an episode has.
    """

    # Other devices

    def device(self, name: str, kind: type[Kind]) -> Kind:
        """Another device of the plant, which must be of the given class."""
        if not isinstance(device := self.devices.get(name), kind):
            candidates = [key for key, other in self.devices.items() if isinstance(other, kind)]
            word = kind.__name__.lower()
            raise InputError(f"there is no {word} named {name!r}; {suggest(name, candidates)}")
        return device

    def meter(self, kw: Expr, max_kw: Expr | float) -> None:
        """Declare what the device takes in, so that others can charge for it."""
        self._draft.meters[self._device] = Meter(kw, Expr.of(max_kw))

    def metered(self, device: str) -> Meter:
        if device in self.devices:
            lower_device(self._draft, self._hub, device)
        if qualify(self._hub, device) not in self._draft.meters:
            hint = suggest(device, (name for name in self.devices if name != device))
            raise InputError(f"there is no supply or converter named {device!r}; {hint}")
        return self._draft.meters[qualify(self._hub, device)]

    def meter_export(self, kw: Expr, max_kw: Expr) -> None:
        """Declare what goes back through the device's meter."""
        self._draft.export_meters[self._device] = Meter(kw, max_kw)

    def exported(self, device: str) -> Meter:
        self.metered(device)
        return self._draft.export_meters.get(qualify(self._hub, device), Meter(ZERO, ZERO))

    def of(self, device: str) -> Site:
        """Another device's site, for what several devices need of that one only once."""
        return Site(self._draft, self._hub, device)

    def has(self, name: str) -> bool:
        return f"{self._device}.{name}" in self._draft.names

    def carrier_of(self, hub: str, carrier: str) -> str:
        return Foreign(qualify(hub, carrier))

    def connect(self, carrier: str, drawn_kw: Expr) -> None:
        """Declare what the device draws from outside the hub, which a feeder has to carry."""
        self._draft.connections.setdefault(self._carrier(carrier), []).append(drawn_kw)

    # Accounts

    def charge(self, name: str, cost_per_hour: Expr) -> None:
        """Add a cost that is not one flow's own price.

        ## Arguments
        - `name`: the episode table shows it as `DEVICE.NAME_cost`.
        - `cost_per_hour`: its formula. A step pays this times `step_hours`.
        """
        self._draft.charges[self._claim(f"{name}_cost")] = cost_per_hour

    def pay(self, hub: str, per_hour: Expr) -> None:
        """Credit another hub with what this device pays it."""
        self._draft.charges[self._draft.claim(f"{hub}.sales.{self._device}_cost")] = -per_hour

    def report(self, name: str, value: Expr) -> None:
        """Add the column `name` to the episode table, with the formula `value` in each step."""
        self._draft.reports[self._claim(name)] = value
