"""Does the channel cost more accuracy when clients hold different classes?"""

from common import Experiment

if __name__ == "__main__":
    Experiment(__file__, __doc__).compare()
