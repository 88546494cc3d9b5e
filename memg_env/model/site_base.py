"""Where a device stands in the plant, and how its names are formed."""

from __future__ import annotations

from memg_env.model.draft import Draft, qualify


class Foreign(str):
    """The full name of another hub's carrier."""


class SiteBase:
    """What all parts of a `Site` share."""

    def __init__(self, draft: Draft, hub: str, device: str) -> None:
        self.name = device
        self.devices = draft.scopes.get(hub, {})
        self.hubs = [name for name in draft.scopes if name not in ("", hub)]  # the other ones
        self.sources = draft.sources
        self.steps_per_hour = draft.steps_per_hour
        self.step_hours = 1 / draft.steps_per_hour
        self.step_minutes = 60 // draft.steps_per_hour
        self.day_steps = 24 * draft.steps_per_hour
        self.episode_steps = self.day_steps * draft.episode_days
        self._draft = draft
        self._hub = hub
        self._device = qualify(hub, device)

    def _claim(self, name: str) -> str:
        return self._draft.claim(f"{self._device}.{name}")

    def _carrier(self, name: str) -> str:
        return str(name) if isinstance(name, Foreign) else qualify(self._hub, name)
