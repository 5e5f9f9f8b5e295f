"""What a fitted tree says about an output beside its mean: Sobol indices and quantiles."""

from torch_hbq.analysis.study.indices import sobol_indices
from torch_hbq.analysis.study.quantiles import output_quantile, output_sample
from torch_hbq.analysis.study.sensitivity import Sensitivity
from torch_hbq.analysis.study.surrogate import Surrogate

__all__ = ["Sensitivity", "Surrogate", "output_quantile", "output_sample", "sobol_indices"]
