"""Integrate an external program on a Dask cluster, stop, and go on where the run left off.

Needs the dask extra: pip install ".[dask]"
"""

import math
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from distributed import Client, LocalCluster

import torch_hbq as hbq

# Any program will do that takes the coordinates as arguments and prints the value last.
SOURCE = "import math, sys; x, y = map(float, sys.argv[1:]); print(math.exp(x) * math.cos(y))"
simulator = hbq.Command([sys.executable, "-c", SOURCE, "{x1}", "{x2}"], timeout=60, retries=1)

if __name__ == "__main__":
    # The program runs in processes of its own, so threads suffice to start it.
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=4,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
    )
    with cluster, Client(cluster) as client, TemporaryDirectory() as folder:
        journal = Path(folder, "run.journal")
        # The second call evaluates only what the journal lacks, as it would after a crash.
        for budget in (24, 48):
            result = hbq.integrate(
                simulator, [0, 0], [1, 1], budget=budget, executor=client, checkpoint=journal
            )
            print(result)
    print(f"exact: {(math.e - 1) * math.sin(1):.9f}")
