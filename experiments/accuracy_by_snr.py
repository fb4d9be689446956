"""At which SNR does each scheme start to cost accuracy, at equal channel uses?"""

from common import Experiment

if __name__ == "__main__":
    Experiment(__file__, __doc__).compare()
