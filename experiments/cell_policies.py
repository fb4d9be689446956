"""In a real cell with non-IID clients, what does each power control spend to reach a target?"""

from common import Experiment

if __name__ == "__main__":
    Experiment(__file__, __doc__).compare()
