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
    """Days from `test_from` on are test days. Earlier ones go round in blocks of weeks."""

    test_from: Date | None = None
    train_weeks: Count = 3
    validation_weeks: Count = 1
    test_weeks: Count = 0

    @model_validator(mode="after")
    def _check_training(self) -> Self:
        if self.train_weeks == 0:
            raise InputError("train_weeks should be at least 1")
        return self

    def assign(self, day_number: NDArray[np.intp], dates: pd.DatetimeIndex) -> NDArray[np.str_]:
        ends = np.cumsum([self.train_weeks, self.validation_weeks, self.test_weeks])
        names = np.array(SPLITS)[np.searchsorted(ends, day_number // 7 % ends[-1], side="right")]
        if self.test_from is not None:
            names[dates >= pd.Timestamp(self.test_from)] = "test"
        return names
