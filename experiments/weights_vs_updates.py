"""How much is lost by sending weights over the air instead of updates?"""

from common import Experiment

if __name__ == "__main__":
    Experiment(__file__, __doc__).compare()
