"""Which days are for training, validation and testing."""

from datetime import date
from typing import Annotated, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import BeforeValidator, Strict, model_validator

from memg_env.errors import InputError
from memg_env.fields import Count, Parameters

SPLITS = ("train", "validation", "test")

Date = Annotated[
    date, Strict(), BeforeValidator(lambda v: date.fromisoformat(v) if isinstance(v, str) else v)
]


class Splits(Parameters):
    """Days from `test_from` on are test days. Earlier ones go round in blocks of weeks.

    Where the blocks leave a split without an episode, whole episodes are held out in the same
    proportions instead; see `partition.py`.
    """

    test_from: Date | None = None
    train_weeks: Count = 3
    validation_weeks: Count = 1
    test_weeks: Count = 0
    train_from_any_day: Annotated[bool, Strict()] = False
    hold_out_months: Annotated[bool, Strict()] = False  # held-out episodes begin on the 1st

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
