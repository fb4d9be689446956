"""The ServerApp: it runs the strategy that the run config's `scheme` names."""

import importlib
import logging
import pkgutil
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch
from flwr.app import Context, Message, MessageType, RecordDict
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

import airfl
from air_app import strategies
from air_app.task import load_task

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Train with every node in every round. Flower logs `nmse` and `accuracy` each round."""
    config = context.run_config
    scheme, seed = str(config["scheme"]).casefold(), int(config["seed"])
    names = [module.name for module in pkgutil.iter_modules(strategies.__path__)]
    if scheme not in names:
        raise ValueError(f"scheme must be one of {', '.join(names)} (got {config['scheme']!r})")
    channel = airfl.Channel(snr_db=float(config["snr-db"]))

    # FedAvg sizes its sample before all nodes have connected, unless it is given a minimum.
    nodes = int(config["num-nodes"]) or ask_for_node_count(grid)
    base = FedAvg(fraction_evaluate=0.0, min_train_nodes=nodes, min_available_nodes=nodes)
    build = importlib.import_module(f"{strategies.__name__}.{scheme}").build
    # A strategy file need take `compression` only if one is asked for.
    compression = compression_of(config)
    options = {"compression": compression} if compression else {}
    strategy = build(base, channel, slots=int(config["slots"]), seed=seed, **options)

    task = load_task(nodes, seed)
    rounds = int(config["num-server-rounds"])
    result = strategy.start(grid, task.initial_arrays, rounds, evaluate_fn=task.evaluate)
    if config["save-model"]:
        torch.save(result.arrays.to_torch_state_dict(), str(config["save-model"]))


def compression_of(config: Mapping[str, Any]) -> airfl.Compression | None:
    """Return the compression that the run config names."""
    makers: dict[str, Callable[[], airfl.Compression | None]] = {
        "none": lambda: None,
        "random-k": lambda: airfl.RandomK(config["keep"]),
        "low-rank": lambda: airfl.LowRank(config["rank"]),
        "top-k": lambda: airfl.TopK(config["keep"], config["ratio"]),
        "error-feedback": airfl.ErrorFeedback,
    }
    name = str(config.get("compression") or "none").casefold()
    if name not in makers:
        raise ValueError(f"compression must be one of {', '.join(makers)} (got {name!r})")
    return makers[name]()


def ask_for_node_count(grid: Grid) -> int:
    """Wait for the first node, and return its `num-partitions`."""
    logging.getLogger("flwr").info("Asking the first node how many nodes to wait for")
    while not (node_ids := list(grid.get_node_ids())):
        time.sleep(0.2)
    (reply,) = grid.send_and_receive([Message(RecordDict(), node_ids[0], MessageType.QUERY)])
    if reply.has_error():
        raise RuntimeError(
            "a node could not report num-partitions: it needs airfl installed, and partition-id "
            f"and num-partitions in its node config ({reply.error.reason})"
        )
    return int(str(reply.content.metric_records["node"]["num-partitions"]))
