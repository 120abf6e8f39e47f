"""General Gaussian process regression, on GPyTorch."""
