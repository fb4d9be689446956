"""`LegacyOverTheAir`, for `flwr.server.strategy` and NumPyClient."""

from collections.abc import Sequence
from dataclasses import replace

from flwr.common import (
    EvaluateIns,
    EvaluateRes,
    FitIns,
    FitRes,
    Parameters,
    Scalar,
    ndarrays_to_parameters,
)
from flwr.server.client_manager import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import Strategy

from airfl.channel import Channel
from airfl.flower.arrays import Arrays, view_array
from airfl.flower.core import Uplink, merge_metrics
from airfl.flower.screening import Payload, screen
from airfl.flower.wrapping import Wrapper
from airfl.scaling import Scaling
from airfl.schemes import Scheme


class LegacyOverTheAir(Wrapper, Strategy):
    """`OverTheAir` for the legacy API. Weights are `num_examples`.

    Arrays have no names here, so `exact` holds positions in the list of arrays, from 0.
    """

    strategy: Strategy

    def __init__(
        self,
        strategy: Strategy,
        scheme: Scheme,
        channel: Channel,
        *,
        scaling: Scaling | None = None,
        seed: int = 0,
        exact: Sequence[int] = (),
        send: str = "updates",
    ) -> None:
        if not isinstance(strategy, Strategy):
            raise TypeError(
                "strategy must be an instance of flwr.server.strategy.Strategy; for "
                f"flwr.serverapp.strategy use OverTheAir (got {strategy!r})"
            )
        super().__init__(strategy, Uplink(scheme, channel, scaling, seed, exact, send))

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Remember the global arrays, and let the wrapped strategy configure the round."""
        self._uplink.begin(_to_arrays(parameters))
        return self.strategy.configure_fit(server_round, parameters, client_manager)

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        """Aggregate over the air. The results are not changed."""
        named = [(f"client {getattr(result[0], 'cid', '?')}", result) for result in results]
        uploads, left_out = screen(named, _read, self._uplink.model)
        outcome = self._uplink.receive(server_round, uploads, left_out)
        if outcome.average is None:
            return None, merge_metrics(None, outcome.metrics)

        shared = _to_parameters(outcome.average)
        heard = [
            (client, replace(result, parameters=replace(shared, tensors=list(shared.tensors))))
            for client, result in (upload.reply for upload in uploads)
        ]
        parameters, metrics = self.strategy.aggregate_fit(server_round, heard, failures)
        if parameters is not None:
            parameters = _to_parameters(self._uplink.settle(_to_arrays(parameters), outcome))
        return parameters, merge_metrics(metrics, outcome.metrics)

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """Return the wrapped strategy's initial model."""
        return self.strategy.initialize_parameters(client_manager)

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """Evaluation does not go over the air."""
        return self.strategy.configure_evaluate(server_round, parameters, client_manager)

    def aggregate_evaluate(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, EvaluateRes]],
        failures: list[tuple[ClientProxy, EvaluateRes] | BaseException],
    ) -> tuple[float | None, dict[str, Scalar]]:
        """Evaluation does not go over the air."""
        return self.strategy.aggregate_evaluate(server_round, results, failures)

    def evaluate(
        self, server_round: int, parameters: Parameters
    ) -> tuple[float, dict[str, Scalar]] | None:
        """Evaluate at the server, as the wrapped strategy does."""
        return self.strategy.evaluate(server_round, parameters)


def _read(reply: tuple[ClientProxy, FitRes]) -> Payload:
    result = reply[1]
    serialized = {str(index): data for index, data in enumerate(result.parameters.tensors)}
    return Payload(serialized, result.num_examples, result.metrics or {})


def _to_arrays(parameters: Parameters) -> Arrays:
    return {str(index): view_array(data) for index, data in enumerate(parameters.tensors)}


def _to_parameters(arrays: Arrays) -> Parameters:
    return ndarrays_to_parameters(list(arrays.values()))
