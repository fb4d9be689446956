"""How much is lost by sending weights over the air instead of updates?"""

from common import Experiment

if __name__ == "__main__":
    experiment = Experiment(__file__, __doc__)
    for send in ("updates", "weights"):
        experiment.compare(send, send=send, title=f"Sending {send}")
