"""The env in which a controller plays: with the job's `control`, or without."""

from functools import cached_property
from typing import Any

import numpy as np

from memg_baselines.episode import with_dispatch
from memg_env import MicrogridEnv
from memg_env.utils.array_types import Floats
from memg_experiments.evaluation.job import EpisodeKey, EpisodeResults, EvaluationSet, Job
from memg_experiments.evaluation.run_options import Control, control_note


class Courts:
    """An arena's two envs. They show the same observations, and an action's length picks one."""

    def __init__(self, eval_set: EvaluationSet, control: Control) -> None:
        self._arena = eval_set
        self.task = eval_set.plant.task(control)
        self.usual = MicrogridEnv(eval_set.plant, split=eval_set.episodes)

    @cached_property
    def controlled(self) -> MicrogridEnv:
        if not (control := self.task.control):
            return self.usual
        return MicrogridEnv(self._arena.plant, split=self._arena.episodes, control=control)

    def env_for(self, action: Any) -> MicrogridEnv:
        is_usual = not self.task.control or np.shape(action) == self.usual.action_space.shape
        return self.usual if is_usual else self.controlled

    def idle_actions(self, env: MicrogridEnv, episode: int, step: int) -> Floats:
        """What idles in `env` from its present `step` on, as [step of the episode, action].

        Zeros would switch off whatever is under `control`, so those follow the env's dispatch.
        """
        idle = np.zeros((self.task.episode_steps, len(self.usual.task.action_names)))
        if env is self.usual:
            return idle
        self.usual.reset(options={"episode": episode})
        ours, theirs = self.usual._simulator, env._simulator
        for name in ("stocks", "record"):
            getattr(ours.state, name)[:] = getattr(theirs.state, name)
        ours.step_index = step
        for action in idle[step:]:
            self.usual.step(action)
        return with_dispatch(idle, self.usual.episode_table(), self.task.network)


def note_on_control(job: Job, results: EpisodeResults) -> dict[str, str]:
    """It names the rows that used the job's `control` in any episode."""
    if not job.control:
        return {}
    usual_sizes = [len(eval_set.plant.task().action_names) for eval_set in job.eval_sets]

    def drove(run: str) -> bool:
        return any(
            results[EpisodeKey(index, run, episode)].actions.shape[1] > usual_sizes[index]
            for index, eval_set in enumerate(job.eval_sets)
            for episode in eval_set.chosen
        )

    driving = [row for row, runs in job.rows.items() if any(map(drove, runs))]
    return control_note(job.control, driving)
