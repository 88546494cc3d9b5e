"""Choosing capacities (Xiang et al. 2020): the least yearly cost of owning and operating.

- `study`: `size`, with its report.
- `typical_days`, `shared_peaks`: the episodes that stand for a year, and the bills that join them.
- `network`, `disjunctions`: a plant's equations with the sizes as variables, and cuts for them.
- `model`: those equations for all episodes in one `LinearProblem`, which gives lower bounds.
- `search`, `ranges`: closing the gap between that bound and the oracle's bill for the best sizes.
"""
