"""What does privacy cost, with the channel's noise and with each client's own?"""

from common import Experiment

if __name__ == "__main__":
    experiment = Experiment(__file__, __doc__)
    quick = {"sweep": {"clients": [100], "privacy.epsilon": [4.38]}}
    experiment.compare(**quick if experiment.quick else {})
