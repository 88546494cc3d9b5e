"""The chance-constrained day-ahead schedule of Wang et al. (2021).

With uncertain renewables R and loads L, a day is planned on a profile (r, l) such that

    Pr(R[t] ≥ r[t] and L[t] ≤ l[t] for all steps t) ≥ p.

A profile that meets this joint chance constraint, and would not if any one value were less
pessimistic, is a p-efficient point (Prékopa 1990). The modules, in the order in which to read them:

- `point`: the point with the largest sum, for any set of days.
- `mixing_formulation`: the points of a set of days as a MILP. `greedy` finds a good one quickly.
- `chance`: the point whose schedule is cheapest, from the chance-constrained MILP.
- `calibration`: a point whose confidence holds on new days.
- `day_points`: a plant's point for one day, of any of those three kinds.
- `schedule`: an episode's plan on its points, for `Oracle.solve(confidence=...)`.
- `controller`, `tracker`, `safety_filter`: following such a plan through the real day.
"""
