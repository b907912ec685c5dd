import tracemalloc

import numpy as np
from scipy import sparse

from pyomo_rto.estimation import linear


def chains(count, length):
    """Separate chains in which each variable follows the last, so that each has one direction."""
    gains = np.random.default_rng(0).uniform(0.9, 1.1, (count, length))
    parts = [sparse.diags([g, -np.ones(length)], [0, 1], (length, length + 1)) for g in gains]
    exact = sparse.block_diag([np.append(1, g.cumprod())[:, None] for g in gains]).toarray()
    return sparse.csr_array(sparse.block_diag(parts)), exact


def test_many_directions_of_a_large_plant_are_found_without_a_dense_copy():
    equations, exact = chains(120, 50)
    tracemalloc.start()
    null = linear.tangents(equations)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert null.shape == exact.shape
    assert abs(null @ np.linalg.lstsq(null, exact, rcond=None)[0] - exact).max() < 1e-9
    assert peak < 8 * np.prod(equations.shape) / 5


def test_a_repeated_equation_takes_no_direction_away():
    equations, exact = chains(110, 14)
    null = linear.tangents(sparse.csr_array(sparse.vstack([equations, equations[[3]]])))
    assert null.shape == exact.shape
    assert abs(equations @ null).max() < 1e-9
