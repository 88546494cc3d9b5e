"""A controller's episodes as a Minari dataset."""

import math
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from memg_baselines import Oracle
from memg_baselines.episode import (
    ControlAdapter,
    Controller,
    Feedback,
    Schedule,
    Trajectory,
    idling,
    reset_controller,
    run_episode,
    scores_of,
    with_dispatch,
)
from memg_env import InputError, MicrogridEnv, load_plant
from memg_env.forecasts.kinds import ForecasterLike
from memg_env.plant.file import PlantLike, is_plant_name
from memg_env.simulator.config import EnvConfig
from memg_env.utils.array_types import Singles
from memg_env.utils.errors import check_at_least
from memg_env.utils.extras import require
from memg_env.utils.files import check_writable
from memg_experiments.evaluation.controllers import (
    ControllerSpec,
)
from memg_experiments.evaluation.run_options import config_facts, configure
from memg_experiments.user_code.loading import attributed_to, collecting_warnings
from memg_experiments.utils.output import locked_folder
from memg_experiments.utils.progress import progress_bar

USUAL_EPISODES = 1000  # or days, on an unbroken plant
CHUNK_STEPS = 2400  # written at once, or one episode if that is longer
REFERENCE_STEPS = 24_000  # at most, in the episodes that give the reference scores


def write_dataset(
    plant: PlantLike,
    controller: Any,
    dataset_id: str,
    *,
    root: str | os.PathLike[str] | None = None,
    split: str = "train",
    episodes: int | None = None,
    seed: int = 0,
    progress: bool = False,
    forecaster: ForecasterLike | None = None,
    control: str | Sequence[str] | None = None,
) -> Path:
    """Write a controller's episodes as a Minari dataset, and return the dataset's folder.

    It needs the `offline` extra. The reward is minus the cost. The dataset appears whole or not at
    all, and never replaces another. Its reference scores are those of idle and of the oracle.

    ## Arguments
    - `plant`: a `Plant`, a name or a path. Minari can recover the env only from a name or a path.
    - `controller`: one controller as `benchmark` takes it, such as "mpc", "oracle" or your own
      class.
    - `dataset_id`: Minari's name for it, such as "memg/building/mpc-v0".
    - `root`: the folder of datasets. None is Minari's own.
    - `split`: "train", "validation" or "test".
    - `episodes`: how many to draw from the split. None is 1,000; on an unbroken plant, as many
      as make about 1,000 days.
    - `seed`: episode i is that of `reset(seed=seed + i)`.
    - `progress`: whether to show progress on standard error.
    - `forecaster`: the forecast in the observations, as `benchmark` takes it. The metadata record
      its name. None is the plant's own.
    - `control`: further converters and supplies that get actions, as "all" or their names. If the
      controller leaves them to the env, their actions ask for what the env made them do. None adds
      no action.
    """
    require("offline")
    import minari
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.storage import get_dataset_path

    check_at_least(episodes=(episodes, 1), seed=(seed, 0))
    try:
        parse_dataset_id(dataset_id)
    except (ValueError, TypeError):
        raise InputError(
            f"{dataset_id!r} is not a Minari id such as memg/building/mpc-v0"
        ) from None
    root = Path(get_dataset_path("") if root is None else root).absolute()  # as Minari needs
    check_writable(root, [dataset_id])
    (loaded,), config = configure([load_plant(plant)], forecaster=forecaster, control=control)
    facts = config_facts(config, [loaded])
    config = config.replace(split=split)
    env = ControlAdapter(loaded, config)
    if episodes is None:
        days = loaded.episodes(split).lengths.mean() / loaded.partition.day_steps
        episodes = math.ceil(USUAL_EPISODES / days) if loaded.is_unbroken else USUAL_EPISODES
    may_cross = config.forecaster is not None
    with attributed_to(f"controller {controller!r}"), collecting_warnings(may_cross) as cautions:
        spec = ControllerSpec.parse(controller)
        actor_for = cache(partial(spec.build, seed=seed))  # runs of each length have their task
        oracle = Oracle(loaded) if spec.kind == "oracle" else None
        if oracle is None:
            actor_for(env.task)  # so that a wrong one is refused at once
    description = f"{episodes} {split} episodes of the memg-env plant {loaded.name}"
    if "forecast_note" in facts:
        description += f". {facts['forecast_note']}"

    with (
        locked_folder(root / f".writing-{dataset_id.replace('/', '.')}"),
        _draft_folder(root) as drafts,
        progress_bar("Episodes", episodes, show=progress) as advance,
        warnings.catch_warnings(),
    ):
        check_writable(root, [dataset_id])  # another run may have finished it by now
        warnings.filterwarnings("ignore", module="minari")  # it asks for an author and a web link
        dataset = minari.create_dataset_from_buffers(
            dataset_id,
            [],
            env=_env_spec(plant, config, env.task.episode_steps),
            action_space=env.task.action_space,
            observation_space=env.task.observation_space,
            algorithm_name=controller if isinstance(controller, str) else None,
            description=description,
        )
        dataset.storage.update_metadata(facts)
        chunk = max(CHUNK_STEPS // env.task.episode_steps, 1)
        for first in range(0, episodes, chunk):
            numbers = range(first, min(first + chunk, episodes))
            with attributed_to(f"controller {controller!r}"):
                played = []
                for own_seed in (seed + number for number in numbers):
                    env.reset(seed=own_seed)
                    actor = oracle or actor_for(env.task)
                    played.append(_record_episode(env, actor, own_seed, cautions))
                dataset.update_dataset_from_buffer(played)
            advance(len(numbers))
        dataset.storage.update_metadata(_reference_scores(env.without_control, episodes, seed))
        if cautions:
            dataset.storage.update_metadata({"warnings": cautions})
        for path in sorted(drafts.rglob("*")):  # parents first: a new namespace moves in one piece
            if path.exists() and not (root / path.relative_to(drafts)).exists():
                path.rename(root / path.relative_to(drafts))
    for line in cautions:
        warnings.warn(line, stacklevel=2)
    return root / dataset_id


@contextmanager
def _draft_folder(root: Path) -> Iterator[Path]:
    """A temporary folder in `root`, into which Minari writes. Only the environment can name it."""
    folder = Path(tempfile.mkdtemp(prefix=".draft-", dir=root))
    earlier = os.environ.get("MINARI_DATASETS_PATH")
    os.environ["MINARI_DATASETS_PATH"] = str(folder)
    try:
        yield folder
    finally:
        del os.environ["MINARI_DATASETS_PATH"]
        if earlier is not None:
            os.environ["MINARI_DATASETS_PATH"] = earlier
        shutil.rmtree(folder)


def _env_spec(plant: PlantLike, config: EnvConfig, steps: int) -> Any:
    """What `recover_environment` needs. A plant built in Python, or a class, cannot be named."""
    if not isinstance(plant, str | os.PathLike) or callable(config.forecaster):
        return None
    source = plant if is_plant_name(plant) else str(Path(plant).resolve())
    options: dict[str, Any] = {"split": config.split} | config.dump()
    # d3rlpy needs a time limit. One of `steps` would set `truncated` beside `terminated`.
    return gymnasium.make("memg/Plant-v0", steps + 1, plant=source, **options).spec


def _reference_scores(env: MicrogridEnv, episodes: int, seed: int) -> dict[str, float]:
    """The mean returns of idle and of the oracle on the dataset's first episodes."""
    count = min(episodes, max(REFERENCE_STEPS // int(env.episodes.lengths.max()), 1))
    oracle, costs = Oracle(env.plant), np.empty((2, count))
    for number in range(count):
        costs[0, number] = run_episode(env, idling(env), seed=seed + number).costs.sum()
        costs[1, number] = oracle.solve(env.episode_table()).cost
    if np.isnan(scores_of(costs)).any():  # nothing can be saved
        return {}
    idle, best = (-costs.mean(axis=1)).tolist()
    return {"ref_min_score": idle, "ref_max_score": best, "num_episodes_average_score": count}


def _record_episode(
    env: ControlAdapter, actor: Oracle | Controller, seed: int, cautions: list[str]
) -> Any:
    """The warnings about the first optimum that has any join `cautions`."""
    from minari.data_collector import EpisodeBuffer

    if isinstance(actor, Oracle):  # a first, idle pass reveals the episode
        run_episode(env, idling(env.without_control), seed=seed)
        best = actor.solve(env.episode_table())
        if not cautions:  # finding them replays the schedule
            cautions += [f"The episode of seed {seed}: {line}" for line in best.warnings]
        actor = Schedule(best.actions)
    trajectory = _run_as_stored(env, actor, seed)
    if env.task.control and not env.uses_control:
        actions = with_dispatch(trajectory.actions, env.episode_table(), env.task.network)
        trajectory = _run_as_stored(env, Schedule(actions), seed)
    steps = env.task.episode_steps
    return EpisodeBuffer(
        seed=seed,
        observations=trajectory.observations,
        actions=list(trajectory.actions.astype(np.float32)),
        rewards=trajectory.rewards.tolist(),
        terminations=[False] * (steps - 1) + [True],
        truncations=[False] * steps,
        infos={},
    )


def _run_as_stored(env: ControlAdapter, controller: Controller, seed: int) -> Trajectory:
    """With each action rounded into the action space, so that the stored ones replay exactly."""

    def act(observation: Singles) -> Singles:
        return np.asarray(controller.act(observation), np.float32).clip(-1, 1)

    reset_controller(controller)
    return run_episode(env, Feedback(act), seed=seed, keep_observations=True)
