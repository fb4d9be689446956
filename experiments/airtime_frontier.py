"""How little airtime still trains to within a point of exact averaging?"""

from common import Experiment

if __name__ == "__main__":
    Experiment(__file__, __doc__).compare()
