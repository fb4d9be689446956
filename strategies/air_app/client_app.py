"""An ordinary ClientApp: it knows nothing of the radio."""

from flwr.app import Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from air_app.task import load_task

app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    """Train on this node's partition. The reply's metrics hold its weight and partition id."""
    task = load_task(int(context.node_config["num-partitions"]), int(context.run_config["seed"]))
    content = task.train(
        message.content.array_records["arrays"],
        client=int(context.node_config["partition-id"]),
        server_round=int(str(message.content.config_records["config"]["server-round"])),
    )
    return Message(content, reply_to=message)


@app.query()
def describe(message: Message, context: Context) -> Message:
    """Tell the server how many nodes to expect."""
    metrics = MetricRecord({"num-partitions": int(context.node_config["num-partitions"])})
    return Message(RecordDict({"node": metrics}), reply_to=message)
