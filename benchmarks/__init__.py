"""Speed and memory, measured. `python -m benchmarks` runs them."""
