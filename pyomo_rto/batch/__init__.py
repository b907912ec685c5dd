"""On-line optimisation of batch processes."""
