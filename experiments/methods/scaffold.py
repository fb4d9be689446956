"""SCAFFOLD: control variates that correct each client's drift.

After Karimireddy, Kale, Mohri, Reddi, Stich and Suresh, "SCAFFOLD: Stochastic Controlled Averaging
for Federated Learning" (arXiv 1910.06378). The changes of the variates are a second sum over the
air, so a round takes twice the airtime, and the server's variate gathers that sum's noise.
"""

from airfl import lab


class Scaffold(lab.Client):
    """Step by g − c_k + c. Then c_k ← c_k − c + (x − y)/(steps·rate), for a model moved x → y."""

    def train(self, turn: lab.Turn) -> None:
        weights = {name: w for name, w in turn.model.named_parameters() if w.requires_grad}
        first = {name: w.detach().clone() for name, w in weights.items()}
        shared = {name: turn.shared.get(name, 0 * first[name]) for name in weights}
        pull = {name: shared[name] - turn.state.get(name, 0) for name in weights}
        steps = 0
        for x, y in turn.batches():
            turn.step(turn.loss(x, y) + sum((pull[name] * w).sum() for name, w in weights.items()))
            steps += 1
        changes = {
            name: (first[name] - w.detach()) / (steps * turn.rate) - shared[name]
            for name, w in weights.items()
        }
        turn.state.update({name: turn.state.get(name, 0) + own for name, own in changes.items()})
        turn.send(changes)

    def receive(self, server: lab.Server) -> None:
        for name, change in server.averages.items():
            server.shared[name] = server.shared.get(name, 0) + server.share * change
