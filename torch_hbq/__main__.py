"""``python -m torch_hbq`` is the ``torch-hbq`` command."""

from torch_hbq.cli import app

if __name__ == "__main__":
    app(prog_name="torch-hbq")
