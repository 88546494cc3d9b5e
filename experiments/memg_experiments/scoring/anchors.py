"""What scores 1 in each episode: the oracle's schedule, or a cheaper one that was played."""

from dataclasses import replace

from memg_experiments.scoring.arena import OUT_OF_REACH, UNPROVEN, Game, Job, Outcome
from memg_experiments.scoring.controllers import ORACLE
from memg_experiments.scoring.stores import Journal


class Anchors:
    """The best known outcome in each episode of one arena, and the doubts about those."""

    def __init__(self, job: Job, journal: Journal, index: int) -> None:
        self._journal, self._index, self._arena = journal, index, job.arenas[index]
        played = [name for name, controller in job.controllers.items() if controller != ORACLE]
        self.doubted: dict[str, dict[int, str]] = {UNPROVEN: {}, OUT_OF_REACH: {}}
        self._cheapest: dict[int, str] = {}
        self._beaten = 0  # episodes in which a controller undercut an unproven schedule
        for episode in self._arena.chosen:
            best = journal[Game(index, ORACLE, episode)]
            costs = {ORACLE: best.cost} | {n: journal[Game(index, n, episode)].cost for n in played}
            self._cheapest[episode] = min(costs, key=costs.__getitem__)
            for kind, warning in best.doubts.items():
                self.doubted[kind][episode] = warning
            self._beaten += UNPROVEN in best.doubts and self._cheapest[episode] != ORACLE

    def outcome(self, episode: int) -> Outcome:
        best = self._journal[Game(self._index, ORACLE, episode)]
        if (name := self._cheapest[episode]) == ORACLE:
            return best
        played = self._journal[Game(self._index, name, episode)]
        if UNPROVEN not in best.doubts:  # it is cheaper by rounding alone
            return replace(best, cost=played.cost)
        extras = {**best.extras, "replayed_cost": played.cost}
        extras |= {key: value for key, value in played.extras.items() if key in best.extras}
        return replace(played, seconds=best.seconds, extras=extras, fault="", doubts=best.doubts)

    @property
    def warnings(self) -> list[str]:
        name, count, lines = self._arena.plant.name, len(self._arena.chosen), []
        for found in filter(None, self.doubted.values()):
            episode, warning = next(iter(found.items()))
            lines.append(
                f"{name}, {len(found)} of {count} episodes; in episode {episode}: {warning}"
            )
        if self._beaten:
            lines.append(
                f"{name}, {self._beaten} of {count} episodes: a controller beat the unproven "
                "schedule, so its cost stands in for the oracle's. The true scores may be lower."
            )
        return lines
