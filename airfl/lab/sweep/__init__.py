"""Many runs: which there are, where they execute, and the folder that keeps them."""
