"""How a round could be won without controlling well."""

from memg_env.series.sampler import MIN_DAYS
from memg_experiments.contest.rules import FORMAT, Rules
from memg_experiments.scoring.arena import Arena

LOOKED_UP = (
    "These are test days. Whoever has the plant, as everyone has a bundled or downloaded one, can "
    "look them up, and score 1 with an entry of 15 lines. Rank entrants by a private final."
)
PREDICTABLE = (
    "The private days of format 1 can be predicted from their first steps, so a worse controller "
    f"can win. Set format = {FORMAT} in the competition file, and hand out a new kit."
)


def fairness_warnings(rules: Rules, public: bool, arenas: list[Arena]) -> list[str]:
    if public:
        return [LOOKED_UP]
    stages = zip(rules.plants, arenas, strict=True)
    plants = [arena.plant for stage, arena in stages if stage.private_series is None]
    return [PREDICTABLE] * (rules.format == 1 and bool(plants)) + [
        f"{plant.name}: private days are easy to predict if they are drawn from fewer than "
        f"{MIN_DAYS} training days, and it has {days}."
        for plant in plants
        if (days := len(plant.task().training.days)) < MIN_DAYS
    ]
