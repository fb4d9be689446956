"""Do the findings hold where 50 clients take one mini-batch a round, on all of Fashion-MNIST?

The full run reads the data set from the folder data, and downloads it there if it is missing.
"""

from common import Experiment

if __name__ == "__main__":
    experiment = Experiment(__file__, __doc__)
    experiment.compare(dataset="fashion-mnist-6k" if experiment.quick else "fashion-mnist")
