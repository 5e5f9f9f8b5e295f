"""``torch-hbq demo``: a first run that needs no checkout."""

from pathlib import Path

from torch_hbq.cli.picture import PlotOption
from torch_hbq.cli.run import run

# In a checkout this is a link to configs/sir.toml. A wheel holds that file's content.
CONFIG = Path(__file__).with_name("demo.toml")


def demo(plot: PlotOption = None) -> None:
    """Compute the evidence of an epidemic model from 100 solutions of its ODE."""
    run(CONFIG, plot=plot)
