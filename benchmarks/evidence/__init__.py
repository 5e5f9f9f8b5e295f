"""The benchmark of `torch_hbq.log_evidence`. Run it as ``python -m benchmarks.evidence``."""
