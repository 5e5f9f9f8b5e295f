import os

# The matrices are small and the test workers fill the cores, so more threads only contend.
# The variables are set before torch and NumPy load, and reach subprocesses too.
for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"


def pytest_configure():
    import torch

    torch.set_num_threads(1)
