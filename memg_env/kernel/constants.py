"""The numbers that the kernel compiles in and that NumPy code uses too. It loads no numba."""

# The observation. A scaled value is kept as it is up to LINEAR, and grows logarithmically from
# there to BOUND. A price spike then stays inside the space and can still be decoded.
LINEAR = 4.0
BOUND = 16.0
CLOCK = (
    "episode_progress",
    "day_progress",
    "hour_sin",
    "hour_cos",
    "season_sin",
    "season_cos",
    "weekend",
)
# An unbroken run's progress is (1 + days left)^−NEARNESS. So it is all but 0 until the last days,
# in a training week as in a year, and still tells the steps that are left.
NEARNESS = 4

# The default forecast; see `forecasts/seasonal.py`.
MAX_ANOMALY = 4.0  # standard deviations
WEEKS_PER_FIT = 4  # the weeks of the year that share one regression

# The simulated forecast; see `forecasts/simulated.py`.
RUNS_PER_DAY = 4
RUNS = 2 * RUNS_PER_DAY  # that forecast one day: on the day before, then on the day itself
LEAST_SPREAD = 1e-4  # of `min_spread`; below it there is no noise to hide the truth in
NORMAL_BITS = 12  # of a random number, which pick one of so many quantiles of the normal

# The sampler of renewables; see `scenarios/sampler.py`.
MAX_SCORE = 2.4  # a normal score beyond the most extreme of a season's days
KNOTS = 25  # of a quantile function, evenly spaced from -MAX_SCORE to MAX_SCORE
