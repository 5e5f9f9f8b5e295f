"""Comparing methods on problems with known integrals: trials, statistics, tables and a figure."""

from torch_hbq.experiments.experiment import Experiment
from torch_hbq.experiments.report import summary_table, write_report
from torch_hbq.experiments.rules import Estimate, Rule
from torch_hbq.experiments.runner import run
from torch_hbq.experiments.summary import summarise
from torch_hbq.experiments.trial import Record

__all__ = [
    "Estimate",
    "Experiment",
    "Record",
    "Rule",
    "run",
    "summarise",
    "summary_table",
    "write_report",
]
