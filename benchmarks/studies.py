"""The speed-up of a study on two workers, by the wall clock and with their start-up included."""

from __future__ import annotations

import time

import pyomo_rto as rto
from pyomo_rto.benchmarks import comparison
from pyomo_rto.benchmarks.results import Finding, Result


def run(quick: bool = False) -> Result:
    """Run every scheme on one reactor twice. A quick study is too short to repay the start-up."""
    reactor = comparison.scenarios()["reactor with limits"]
    seeds, cycles = (1, 3) if quick else (16, 40)
    study = rto.Study(comparison.schemes(), reactor, seeds=seeds, cycles=cycles)
    frames, seconds = [], []
    for workers in (1, 2):
        began = time.perf_counter()
        frames.append(study.run(workers=workers).to_frame())
        seconds.append(time.perf_counter() - began)
    ratio, same = seconds[0] / seconds[1], frames[0].equals(frames[1])
    note = f"{len(frames[0])} runs take {seconds[0]:.0f} s on one"
    met = None if quick else ratio >= 1.7
    return Result(
        [
            Finding("speed-up on two workers", ratio, "times", target=">= 1.7", met=met, note=note),
            Finding("identical numbers", float(same), target="1", met=same),
        ]
    )
