import gc
import os
import re
from pathlib import Path

import matplotlib
import pyomo.environ as pyo
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
gc.set_threshold(50_000, 20, 20)  # a full collection is slow once IDAES models are in memory
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _without_skips((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _without_skips((yield))


def _without_skips(report):
    if report.skipped and os.environ.get("RTO_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"RTO_NO_SKIPS is set, and this was skipped: {report.longrepr}"
    return report


def pytest_terminal_summary(terminalreporter):
    """List the skipped tests in the file RTO_LIST_SKIPS, so that `pytest @file` can run them."""
    in_worker = hasattr(terminalreporter.config, "workerinput")
    if (path := os.environ.get("RTO_LIST_SKIPS")) and not in_worker:
        skipped = terminalreporter.stats.get("skipped", [])
        names = {re.sub(r"@[^]]*$", "", report.nodeid) for report in skipped}  # less xdist's group
        Path(path).write_text("".join(f"{name}\n" for name in sorted(names)))


@pytest.fixture(scope="session")
def ipopt():
    """The ipopt executable, as a second solver."""
    solver = pyo.SolverFactory("ipopt")
    if not solver.available(exception_flag=False):
        pytest.skip("needs the ipopt executable on the PATH")
    return solver


@pytest.fixture(scope="session")
def shared():
    """The folder of plant files and reference values that lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the folder 'shared' beside the checkout")
    return folder


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
