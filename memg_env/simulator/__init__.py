"""Lays a plant and its episodes out as arrays, and drives the kernel over them."""

from memg_env.simulator.simulator import Simulator

__all__ = ["Simulator"]
