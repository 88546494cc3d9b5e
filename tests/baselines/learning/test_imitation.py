"""An expert's labels."""

import numpy as np

from long_runs import site
from memg_baselines.learning.imitation import label_episodes


def test_only_as_many_steps_of_a_long_episode_are_labelled_as_were_asked_for():
    observations, actions = label_episodes(site(30, 30, None), "oracle", None, 1, 0, 12)
    assert len(observations) == len(actions) == 12
    assert np.ptp(observations[:, 0]) > 0.5
