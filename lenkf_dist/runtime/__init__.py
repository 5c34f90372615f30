"""Where and how a method runs: the driver, clusters and checkpoints."""
