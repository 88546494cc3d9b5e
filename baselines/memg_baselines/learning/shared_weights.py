"""Like members of one device share their weights, so that each learns from the days of all."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from memg_env import Task

MEMBER_UNITS = 16  # in each layer
MOST_MEMBERS = 64  # a saved model's plain layers grow with the square of their number


class Members(NamedTuple):
    actions: list[int]  # [member]
    entries: list[list[int]]  # [member, entry]: what the observation shows of it


def like_members(task: Task) -> Members | None:
    """The most actions of one device that each have the same entries named after them."""
    groups: dict[tuple[str, ...], Members] = defaultdict(lambda: Members([], []))
    for action, name in enumerate(task.action_names):
        own = {
            shown.removeprefix(name): entry
            for entry, shown in enumerate(task.observation_names)
            if shown.startswith(f"{name}_")
        }
        if own and (device := name.rpartition(".")[0]) in task.devices:
            group = groups[device, *own]
            group.actions.append(action)
            group.entries.append([*own.values()])
    fitting = [each for each in groups.values() if 1 < len(each.actions) <= MOST_MEMBERS]
    return max(fitting, key=lambda each: len(each.actions), default=None)


class SharedLayers(nn.Module):
    """Layers with common units, and with units for each member. Members can swap places.

    The common units see the members' sum, and each member sees itself and the common units.
    """

    def __init__(self, members: Members, inputs: int, widths: Sequence[int], outputs: int) -> None:
        super().__init__()
        self._own_entries = torch.tensor(members.entries)
        self._common_entries = _others(self._own_entries, inputs)
        own_actions = torch.tensor(members.actions)
        common_actions = _others(own_actions, outputs)
        self._order = torch.cat([common_actions, own_actions]).argsort()
        self._count = len(own_actions)
        sizes = [
            (len(self._common_entries), self._own_entries.shape[1]),
            *((width, MEMBER_UNITS) for width in widths),
            (len(common_actions), 1),
        ]
        self.from_all = nn.ModuleList(nn.Linear(sum(a), sum(b)) for a, b in pairwise(sizes))
        self.from_own = nn.ModuleList(nn.Linear(a[1], b[1], bias=False) for a, b in pairwise(sizes))
        with torch.no_grad():  # it starts idle
            for each in (*self.from_all[-1].parameters(), *self.from_own[-1].parameters()):
                each.mul_(0.01)

    def forward(self, inputs: Tensor) -> Tensor:
        common, own = inputs[:, self._common_entries], inputs[:, self._own_entries]
        for depth, (from_all, from_own) in enumerate(self._layers()):
            if depth:
                common, own = common.relu(), own.relu()
            both = from_all(torch.cat([common, own.sum(1) / self._count], 1))
            common, to_each = both.tensor_split([-from_own.out_features], 1)
            own = from_own(own) + to_each[:, None]
        return torch.cat([common, own[..., 0]], 1)[:, self._order]

    @torch.no_grad()
    def write_to(self, plain: Sequence[nn.Linear]) -> None:
        """Make `plain` layers, with ReLUs between them, compute the same."""
        count, layers = self._count, []
        for from_all, from_own in self._layers():
            (rows, columns), weight = from_own.weight.shape, from_all.weight
            weight = torch.cat([weight[:, :-columns], weight[:, -columns:].tile(count) / count], 1)
            weight = torch.cat([weight[:-rows], weight[-rows:].tile(count, 1)])
            blocks = torch.kron(torch.eye(count), from_own.weight)
            weight[-rows * count :, -columns * count :] += blocks
            bias = torch.cat([from_all.bias[:-rows], from_all.bias[-rows:].tile(count)])
            layers.append([weight, bias])
        entries = torch.cat([self._common_entries, self._own_entries.ravel()])
        layers[0][0] = layers[0][0][:, entries.argsort()]
        layers[-1] = [each[self._order] for each in layers[-1]]
        for layer, (weight, bias) in zip(plain, layers, strict=True):
            layer.weight.copy_(weight)
            layer.bias.copy_(bias)

    def _layers(self) -> list[tuple[nn.Linear, nn.Linear]]:
        return [*zip(self.from_all, self.from_own, strict=True)]  # type: ignore[list-item]


def plain_widths(members: Members, widths: Sequence[int]) -> list[int]:
    return [width + len(members.actions) * MEMBER_UNITS for width in widths]


def _others(taken: Tensor, count: int) -> Tensor:
    return torch.arange(count)[~torch.isin(torch.arange(count), taken)]
