"""Does the paper's MAP detector train better than ML, when clients are correlated?"""

from common import Experiment

if __name__ == "__main__":
    Experiment(__file__, __doc__).compare()
