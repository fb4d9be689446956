"""One file a strategy. Add a file with a `build` function, and `scheme` can name it."""
