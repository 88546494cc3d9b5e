"""A controller's episodes as a Minari dataset."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from memg_baselines import Idle, Oracle
from memg_baselines.episode import with_dispatch
from memg_env import InputError, MicrogridEnv, load_plant
from memg_env.plant.file import PlantLike, is_plant_name
from memg_env.utils.errors import check_at_least
from memg_env.utils.extras import require
from memg_env.utils.files import check_writable
from memg_experiments.evaluation.controllers import (
    ORACLE,
    Player,
    begin_episode,
    build_controller,
)
from memg_experiments.evaluation.run_options import (
    Control,
    collecting_warnings,
    control_facts,
    forecast_facts,
    read_control,
    with_named_forecast,
)
from memg_experiments.user_code.loading import attributed_to
from memg_experiments.utils.output import locked_folder
from memg_experiments.utils.progress import progress_bar

CHUNK_STEPS = 2400  # written at once, or one episode if that is longer
REFERENCE_STEPS = 24_000  # at most, in the episodes that give the reference scores


def write_dataset(
    plant: PlantLike,
    controller: Any,
    dataset_id: str,
    *,
    root: str | os.PathLike[str] | None = None,
    split: str = "train",
    episodes: int = 1000,
    seed: int = 0,
    progress: bool = False,
    forecaster: str | None = None,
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
    - `episodes`: how many to draw from the split.
    - `seed`: episode i is that of `reset(seed=seed + i)`.
    - `progress`: whether to show progress on standard error.
    - `forecaster`: the name of the forecast in the observations, which the metadata record. None is
      the plant's own.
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
    env = MicrogridEnv(with_named_forecast(load_plant(plant), forecaster), split=split)
    usual_env, control = env, read_control(control, [env.plant])
    if control:
        env = MicrogridEnv(env.plant, split=split, control=control)
    may_cross = forecaster is not None
    with attributed_to(f"controller {controller!r}"), collecting_warnings(may_cross) as doubts:
        is_oracle = controller == ORACLE
        actor = Oracle(env.plant) if is_oracle else build_controller(controller, env.task, seed)
    forecast = forecast_facts([env.plant])
    description = f"{episodes} {split} episodes of the memg-env plant {env.plant.name}"
    if forecast:
        description += f". {forecast['forecast_note']}"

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
            env=_env_spec(plant, split, forecaster, control, env.task.episode_steps),
            action_space=env.task.action_space,
            observation_space=env.observation_space,
            algorithm_name=controller if isinstance(controller, str) else None,
            description=description,
        )
        dataset.storage.update_metadata(forecast | control_facts(control))
        chunk = max(CHUNK_STEPS // env.task.episode_steps, 1)
        for first in range(0, episodes, chunk):
            numbers = range(first, min(first + chunk, episodes))
            with attributed_to(f"controller {controller!r}"):
                played = [_record_episode(env, usual_env, actor, seed + n, doubts) for n in numbers]
                dataset.update_dataset_from_buffer(played)
            advance(len(numbers))
        dataset.storage.update_metadata(_reference_scores(usual_env, episodes, seed))
        if doubts:
            dataset.storage.update_metadata({"warnings": doubts})
        for path in sorted(drafts.rglob("*")):  # parents first: a new namespace moves in one piece
            if path.exists() and not (root / path.relative_to(drafts)).exists():
                path.rename(root / path.relative_to(drafts))
    for line in doubts:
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


def _env_spec(
    plant: PlantLike, split: str, forecaster: str | None, control: Control, steps: int
) -> Any:
    """What `recover_environment` needs; a plant built in Python has no name to recover it by."""
    if not isinstance(plant, str | os.PathLike):
        return None
    source = plant if is_plant_name(plant) else str(Path(plant).resolve())
    choice: dict[str, Any] = {} if forecaster is None else {"forecaster": forecaster}
    choice |= control_facts(control)
    # d3rlpy needs a time limit. One of `steps` would set `truncated` beside `terminated`.
    return gymnasium.make("memg/Plant-v0", steps + 1, plant=source, split=split, **choice).spec


def _reference_scores(env: MicrogridEnv, episodes: int, seed: int) -> dict[str, float]:
    """The mean returns of idle and of the oracle on the dataset's first episodes."""
    count = min(episodes, max(REFERENCE_STEPS // env.task.episode_steps, 1))
    oracle, idle, best = Oracle(env.plant), 0.0, 0.0
    for number in range(count):
        idle += sum(_play(env, env, Idle(env.task), seed + number)[2]) / count
        best -= oracle.solve(env.episode_table()).cost / count
    if best - idle <= 1e-9 * abs(idle):  # nothing can be saved, so there is no score
        return {}
    return {"ref_min_score": idle, "ref_max_score": best, "num_episodes_average_score": count}


def _record_episode(
    env: MicrogridEnv, usual_env: MicrogridEnv, actor: Oracle | Player, seed: int, doubts: list[str]
) -> Any:
    """`usual_env` is `env` without its `control`. The first doubted optimum joins `doubts`."""
    from minari.data_collector import EpisodeBuffer

    steps = env.task.episode_steps
    if isinstance(actor, Oracle):  # a first, idle pass reveals the episode
        _play(usual_env, usual_env, Idle(usual_env.task), seed)
        best = actor.solve(usual_env.episode_table())
        if not doubts:  # finding them replays the schedule
            doubts += [f"The episode of seed {seed}: {line}" for line in best.warnings]
        actor = _Schedule(best.actions)
    observations, actions, rewards = _play(env, usual_env, actor, seed)
    if len(actions[0]) < len(env.task.action_names):
        schedule = with_dispatch(np.array(actions), usual_env.episode_table(), env.task.network)
        observations, actions, rewards = _play(env, env, _Schedule(schedule), seed)
    return EpisodeBuffer(
        seed=seed,
        observations=observations,
        actions=actions,
        rewards=rewards,
        terminations=[False] * (steps - 1) + [True],
        truncations=[False] * steps,
        infos={},
    )


def _play(
    env: MicrogridEnv, usual_env: MicrogridEnv, player: Player, seed: int
) -> tuple[list[Any], list[Any], list[float]]:
    """Observations, actions and rewards; in `usual_env`, if the player's actions are for that."""
    begin_episode(player)
    observations, actions, rewards = [env.reset(seed=seed)[0]], [], []
    for step in range(env.task.episode_steps):
        actions.append(np.asarray(player.act(observations[-1]), np.float32).clip(-1, 1))
        if step == 0 and env is not usual_env and actions[0].shape == usual_env.action_space.shape:
            env = usual_env
            env.reset(seed=seed)
        observation, reward, *_ = env.step(actions[-1])
        observations.append(observation)
        rewards.append(reward)
    return observations, actions, rewards


class _Schedule:
    def __init__(self, actions: Iterable[Any]) -> None:
        self._actions = iter(actions)

    def act(self, observation: object) -> Any:
        return next(self._actions)
