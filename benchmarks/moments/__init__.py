"""The benchmark of uncertainty studies: means, Sobol indices and quantiles."""
