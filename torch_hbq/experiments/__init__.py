"""Comparing methods on problems with known integrals: trials, statistics, tables and a figure."""

from torch_hbq.experiments.experiment import Experiment
from torch_hbq.experiments.report import markdown_table, summary_table, write_report
from torch_hbq.experiments.rules import RULES, Estimate, Rule, monte_carlo, sobol
from torch_hbq.experiments.runner import run
from torch_hbq.experiments.summary import STATISTICS, Cell, cells, summarise
from torch_hbq.experiments.trial import Record

__all__ = [
    "RULES",
    "STATISTICS",
    "Cell",
    "Estimate",
    "Experiment",
    "Record",
    "Rule",
    "cells",
    "markdown_table",
    "monte_carlo",
    "run",
    "sobol",
    "summarise",
    "summary_table",
    "write_report",
]
