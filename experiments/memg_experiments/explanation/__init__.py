"""Where a controller loses against the optimum, and the figures that engineers report."""
