"""Which days are for training, validation and testing."""

from datetime import date
from typing import Annotated, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import BeforeValidator, Strict, model_validator

from memg_env.parameters.field_types import Count, Parameters
from memg_env.utils.errors import InputError

SPLITS = ("train", "validation", "test")

Date = Annotated[
    date, Strict(), BeforeValidator(lambda v: date.fromisoformat(v) if isinstance(v, str) else v)
]


class Splits(Parameters):
    """Which days of a plant are for training, validation and testing.

    Days from `test_from` on are test days. Earlier ones go round in blocks of weeks: training, then
    validation, then test. Where the blocks would leave a split without an episode, whole episodes
    are held out in about the same proportions instead.

    ## Fields
    - `test_from`: the first test day, as a date or as text such as "2025-01-01". With None, only
      `test_weeks` gives test days.
    - `train_weeks`: the weeks of training days in each round; at least 1.
    - `validation_weeks`: the weeks of validation days in each round.
    - `test_weeks`: the weeks of test days in each round, for a series that is too short to set a
      year aside.
    - `train_from_any_day`: whether training episodes of several days may overlap, instead of
      following each other.
    - `hold_out_months`: whether validation and test episodes begin on the 1st of a month. It needs
      episodes of 28 days or more.
    """

    test_from: Date | None = None
    train_weeks: Count = 3
    validation_weeks: Count = 1
    test_weeks: Count = 0
    train_from_any_day: Annotated[bool, Strict()] = False
    hold_out_months: Annotated[bool, Strict()] = False

    @model_validator(mode="after")
    def _check_training(self) -> Self:
        if self.train_weeks == 0:
            raise InputError("train_weeks should be at least 1")
        return self

    def assign(self, day_number: NDArray[np.intp], dates: pd.DatetimeIndex) -> NDArray[np.str_]:
        ends = np.cumsum([self.train_weeks, self.validation_weeks, self.test_weeks])
        names = np.array(SPLITS)[np.searchsorted(ends, day_number // 7 % ends[-1], side="right")]
        names[self.is_test_date(dates)] = "test"
        return names

    def is_test_date(self, dates: pd.DatetimeIndex) -> NDArray[np.bool_]:
        if self.test_from is None:
            return np.zeros(len(dates), bool)
        return np.asarray(dates >= pd.Timestamp(self.test_from))
