"""The Pyomo model of a plant, and the means to solve it."""
