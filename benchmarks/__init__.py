"""Speed and memory against peers. `python -m benchmarks --help` says how to run them."""
