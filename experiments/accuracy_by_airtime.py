"""How much airtime does AirComp save over orthogonal access, for the same accuracy?"""

from common import Experiment

if __name__ == "__main__":
    Experiment(__file__, __doc__).compare()
