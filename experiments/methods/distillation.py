"""Federated distillation: clients keep their models, and share only their outputs by class.

After Jeong, Oh, Kim, Park, Bennis and Kim, "Communication-Efficient On-Device Machine Learning:
Federated Distillation and Augmentation under Non-IID Private Data" (arXiv 1811.11479). Over the
air a client's own part stays in the mean that teaches it, and nothing is augmented.
"""

import copy
from dataclasses import dataclass
from typing import Any

from torch import nn
from torch.nn import functional

from airfl import lab


@dataclass(frozen=True)
class Distillation(lab.Client):
    """Add `weight` times the cross-entropy against everyone's mean output for the same class."""

    weight: float = 0.5
    sends_model = False

    def train(self, turn: lab.Turn) -> None:
        model, sums, count = self.own_model(turn.model, turn.state), [], 0
        for x, y in turn.batches():
            outputs = model(x)
            loss = turn.criterion(outputs, y)
            if "teacher" in turn.shared:
                loss += self.weight * functional.cross_entropy(outputs, turn.shared["teacher"][y])
            turn.step(loss)
            by_class = functional.one_hot(y, outputs.shape[1]).T.float()
            sums.append(by_class @ outputs.detach().softmax(dim=1))
            count += len(y)
        turn.state["weights"] = copy.deepcopy(model.state_dict())
        turn.send({"outputs": sum(sums[1:], sums[0]) / count})

    def receive(self, server: lab.Server) -> None:
        outputs = server.averages["outputs"].clamp(min=0)  # which noise may have made negative
        server.shared["teacher"] = functional.normalize(outputs, p=1, dim=1)

    def own_model(self, model: nn.Module, state: dict[Any, Any]) -> nn.Module:
        if "weights" in state:
            model.load_state_dict(state["weights"])
        return model
