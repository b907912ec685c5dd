import pytest

import pyomo_rto as rto
from pyomo_rto.models import diketene, fermenter


@pytest.fixture(scope="session")
def reactor():
    """The diketene reactor on the paper's mesh."""
    process = diketene.process(**diketene.PUBLISHED_MESH)
    with pytest.warns(UserWarning, match="too coarse"):
        rto.BatchLoop(process)
    return process


@pytest.fixture(scope="session")
def vessel():
    return fermenter.process()
