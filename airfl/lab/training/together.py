"""One step of plain SGD for many clients at once.

A chunk is the clients of one forward and backward pass. A group is those few of them whose whole
gradients are formed at once, so that these stay in the cache until the step.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from torch import Tensor, nn

from airfl._rows import piece_entries
from airfl.lab.training.gradients import Criterion, GradientPass
from airfl.lab.training.sgd import LocalSGD
from airfl.lab.training.trial import PassSize

FEWEST_CLIENTS = 8  # with the same batch size; fewer are quicker in turn, as a pass starts slowly
_CHUNK_ENTRIES = 2**24  # the most numbers that a pass holds
_GROUP_ENTRIES = 2**19  # of one weight, over a group's clients


class Together:
    """Equals training in turn, up to rounding, for a model that has passed `try_joint_pass`."""

    def __init__(self, model: nn.Module, criterion: Criterion, pass_size: PassSize) -> None:
        self._model = model
        self._gradients_at = GradientPass(model, criterion)
        self._pass_size = pass_size

    def chunks(self, batch_sizes: Mapping[int, int]) -> Iterator[list[int]]:
        """Yield the clients of each pass, given each client's batch size.

        The batches of a pass have the same size. Clients whose size is rare are left out.
        """
        by_size = defaultdict(list)
        for client, size in batch_sizes.items():
            by_size[size].append(client)
        for size, clients in by_size.items():
            if len(clients) < FEWEST_CLIENTS:
                continue
            entries = self._pass_size.per_client + size * self._pass_size.per_example
            at_once = max(1, _CHUNK_ENTRIES // entries)
            for first in range(0, len(clients), at_once):
                yield clients[first : first + at_once]

    def step(
        self, x: Tensor, y: Tensor, sgd: LocalSGD, models: Mapping[str, Tensor], rows: Sequence[int]
    ) -> bool:
        """Take one step for each client. Client i's new weights go to `models[name][rows[i]]`.

        `x` and `y` are the clients' batches, (clients, batch, ...). Return False, with nothing
        written, if these batches cannot share a pass.
        """
        first_names = {w: name for name, w in self._model.named_parameters() if w.requires_grad}
        weights = {name: w.detach() for w, name in first_names.items()}
        try:
            gradients = self._gradients_at(weights, x, y)
        except RuntimeError:  # `vmap` refuses what the trial did not meet, such as a random draw
            return False
        group_entries = piece_entries(_GROUP_ENTRIES, x.device)
        for name, weight in self._model.named_parameters(remove_duplicate=False):
            if weight.requires_grad:
                gradient = gradients[first_names[weight]]  # a tied weight has several names
                group_size = max(1, group_entries // max(weight.numel(), 1))
                for clients, their_rows in _groups(rows, group_size):
                    sgd.first_steps(weight, gradient.of(clients), out=models[name][their_rows])
        return True


def _groups(rows: Sequence[int], most: int) -> Iterator[tuple[slice, slice]]:
    """Split `rows` into stretches of at most `most` consecutive numbers.

    Yield each as two slices: of the chunk's clients, and of the rows of all models.
    """
    first = 0
    for end in range(1, len(rows) + 1):
        if end == len(rows) or rows[end] != rows[end - 1] + 1 or end - first == most:
            yield slice(first, end), slice(rows[first], rows[end - 1] + 1)
            first = end
