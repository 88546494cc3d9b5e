"""SOAP (Vyas et al. 2024, arXiv:2409.11321): Adam in the principal axes of a layer's gradients."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.9
MEMORY = 0.99  # of the squared gradients, and of their covariances
UPDATES_PER_AXES = 20


class Soap(torch.optim.Optimizer):
    """An update costs more than Adam's, but little beside playing a batch."""

    def __init__(self, parameters: Iterable[Tensor], weight_decay: float) -> None:
        super().__init__(parameters, {"lr": 0.0, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                gradient = parameter.grad.reshape(len(parameter), -1)  # a bias is one column
                direction = _direction(gradient, self.state[parameter])
                parameter *= 1 - group["lr"] * group["weight_decay"] * (parameter.ndim > 1)
                parameter -= group["lr"] * direction.reshape(parameter.shape)


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    covariances = gradient @ gradient.T, gradient.T @ gradient
    if not state:
        state |= {"count": 0, "mean": 0 * gradient, "square": 0 * gradient}
        state["covariances"] = [0 * each for each in covariances]
        state["axes"] = [torch.eye(size) for size in gradient.shape]
    count = state["count"] = state["count"] + 1
    left, right = state["axes"]
    state["mean"].lerp_(gradient, 1 - MOMENTUM)
    state["square"].lerp_((left.T @ gradient @ right).square(), 1 - MEMORY)
    mean = left.T @ state["mean"] @ right / (1 - MOMENTUM**count)
    deviation = (state["square"] / (1 - MEMORY**count)).sqrt()
    direction = left @ (mean / (deviation + 1e-8)) @ right.T
    for average, latest in zip(state["covariances"], covariances, strict=True):
        average.lerp_(latest, 1 - MEMORY)
    if count % UPDATES_PER_AXES == 0:
        new_left, new_right = state["axes"] = [_axes(each) for each in state["covariances"]]
        # The variances move to the new axes as those of independent entries would.
        turn_left, turn_right = (new_left.T @ left).square(), (right.T @ new_right).square()
        state["square"] = turn_left @ state["square"] @ turn_right
    return direction


def _axes(covariance: Tensor) -> Tensor:
    """In double precision, since dead units make it singular."""
    return torch.linalg.eigh(covariance.double()).eigenvectors.float().contiguous()
