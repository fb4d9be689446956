"""What should a newcomer know: digital beside analog, the gain, and what airtime buys?"""

from common import Experiment

if __name__ == "__main__":
    Experiment(__file__, __doc__).compare()
