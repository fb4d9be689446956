"""What does Rayleigh fading cost under each kind of power control?"""

from common import Experiment

if __name__ == "__main__":
    Experiment(__file__, __doc__).compare()
