"""A Flower App that trains an MLP over the air, on the data that ships with airfl."""
