"""Generators of new days, in the likeness of the training days.

| Module | Draws | For |
|---|---|---|
| `sampler` | Renewables | Training episodes, inside the kernel |
| `analogue` | All measured series | Training episodes, under `varied_share` |
| `generator` | Whatever a user's class does | The same; it also has the interface of both |
| `events` | Outages and cars | Training episodes, and private ones |
| `private`, `stepwise` | The table's measured columns | Competitions |
| `synthetic` | All measured series | Competitions of format 1 |

Seeds and commitments pin the order of their random draws, so none can be merged with another.
"""
