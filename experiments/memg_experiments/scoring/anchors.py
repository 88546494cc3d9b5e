"""What scores 1 in each episode: the oracle's schedule, or a cheaper one that was played."""

from dataclasses import replace

from memg_experiments.scoring.arena import UNPROVEN, Game, Job, Outcome, Outcomes
from memg_experiments.scoring.controllers import ORACLE

ROUNDING = 1e-3  # of an episode's costs; the env forgives a little, and float32 actions add to it


class Anchors:
    """The best known outcome in each episode of one arena, and the doubts about those."""

    def __init__(self, job: Job, outcomes: Outcomes, index: int) -> None:
        self._outcomes, self._index, self._arena = outcomes, index, job.arenas[index]
        played = [name for name, controller in job.controllers.items() if controller != ORACLE]
        self.unproven: dict[int, str] = {}  # the oracle's warning in each such episode
        self._cheapest: dict[int, str] = {}
        self._beaten = 0  # episodes in which a controller undercut an unproven schedule
        self._disproven: list[int] = []  # those in which one undercut a proof beyond rounding
        network = self._arena.plant.task().network
        typical_cost = network.typical_kw * network.typical_price * 24 * network.episode_days
        for episode in self._arena.chosen:
            best = outcomes[Game(index, ORACLE, episode)]
            costs = {ORACLE: best.cost} | {
                n: outcomes[Game(index, n, episode)].cost for n in played
            }
            self._cheapest[episode] = min(costs, key=costs.__getitem__)
            if UNPROVEN in best.doubts:
                self.unproven[episode] = best.doubts[UNPROVEN]
            self._beaten += UNPROVEN in best.doubts and self._cheapest[episode] != ORACLE
            lowest = best.cost - ROUNDING * max(typical_cost, *map(abs, costs.values()))
            if UNPROVEN not in best.doubts and min(costs.values()) < lowest:
                self._disproven.append(episode)

    def outcome(self, episode: int) -> Outcome:
        best = self._outcomes[Game(self._index, ORACLE, episode)]
        if (name := self._cheapest[episode]) == ORACLE:
            return best
        played = self._outcomes[Game(self._index, name, episode)]
        if UNPROVEN not in best.doubts:  # it is cheaper by rounding alone, or a warning says so
            return replace(best, cost=played.cost)
        extras = {**best.extras, "replayed_cost": played.cost}
        extras |= {key: value for key, value in played.extras.items() if key in best.extras}
        return replace(played, seconds=best.seconds, extras=extras, fault="", doubts=best.doubts)

    @property
    def warnings(self) -> list[str]:
        name, count, lines = self._arena.plant.name, len(self._arena.chosen), []
        if found := self.unproven:
            episode, warning = next(iter(found.items()))
            lines.append(
                f"{name}, {len(found)} of {count} episodes; in episode {episode}: {warning}"
            )
        if self._beaten:
            lines.append(
                f"{name}, {self._beaten} of {count} episodes: a controller beat the unproven "
                "schedule, so its cost stands in for the oracle's. The true scores may be lower."
            )
        if self._disproven:
            lines.append(
                f"{name}, episode {self._disproven[0]}: a controller paid less than the proven "
                "optimum, and stands in for it. That is a fault: do not quote these scores."
            )
        return lines
