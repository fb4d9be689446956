"""Does the channel cost more accuracy when clients hold different classes?"""

from common import Experiment

if __name__ == "__main__":
    experiment = Experiment(__file__, __doc__)
    for partition in ("iid", "dirichlet", "shards"):
        experiment.compare(partition, partition=partition, title=f"Partition: {partition}")
