"""Observations, actions, and what a stored policy records of them."""

from memg_env.agent.actions import apply_dead_band
from memg_env.agent.hub_views import actions_of_hub, entries_seen_by
from memg_env.agent.observation import BOUND, CLOCK, LINEAR
from memg_env.agent.other_forecast import (
    collecting_warnings,
    forecast_record,
    is_being_scored,
    warn_of_other_forecast,
)
from memg_env.envs.chosen_task import ChosenTask, chosen_task
from memg_env.envs.interfaces import (
    SCALES,
    TRAINED_ON,
    check_same_structure,
    naming_plants,
    warn_of_other_size,
    was_trained_on,
    without_scales,
)
from memg_env.envs.observation_choice import Observe
from memg_env.envs.several import envs_of_each

__all__ = [
    "BOUND",
    "CLOCK",
    "LINEAR",
    "SCALES",
    "TRAINED_ON",
    "ChosenTask",
    "Observe",
    "actions_of_hub",
    "apply_dead_band",
    "check_same_structure",
    "chosen_task",
    "collecting_warnings",
    "entries_seen_by",
    "envs_of_each",
    "forecast_record",
    "is_being_scored",
    "naming_plants",
    "warn_of_other_forecast",
    "warn_of_other_size",
    "was_trained_on",
    "without_scales",
]
