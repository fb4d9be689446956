"""One training run: models, local optimizers, evaluation, and the loop through Flower."""
