"""The project's accuracy benchmark. Run it from the checkout as ``python -m benchmarks``."""
