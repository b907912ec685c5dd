"""Untuned loops on plants whose instruments fail, and what that caution costs on sound ones."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pyomo_rto as rto
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import flowsheets, kilns, williams_otto

RECOVERY = 15  # cycles after a fault has cleared
SAMPLES = 12  # in a frame
CAUTIOUS = ("read_back", "bad_reading", "shutdown", "old_samples", "meter_test", "no_measurement")

# What a faulty tag reads, from its reading, its first faulty one, its noise and the fault's age.
Spoil = Callable[[float, float, float, int], float]
METER: dict[str, Spoil] = {
    "dead": lambda x, first, noise, age: 0.0,
    "dead, with noise": lambda x, first, noise, age: noise,
    "a code": lambda x, first, noise, age: -9999.0,
    "missing": lambda x, first, noise, age: np.nan,
    "stuck": lambda x, first, noise, age: first,
    "stuck, with noise": lambda x, first, noise, age: first + noise,
    "reversed": lambda x, first, noise, age: -x,
    "in smaller units": lambda x, first, noise, age: 14.5 * x,
    "in larger units": lambda x, first, noise, age: x / 3.6,
    "at full scale": lambda x, first, noise, age: 2 * first,
}
OUTVOTED: dict[str, Spoil] = {
    "offset": lambda x, first, noise, age: x - 0.15 * first,
    "drifting": lambda x, first, noise, age: x - 0.01 * age * first,
}
READ_BACK: dict[str, Spoil] = {
    "a code": METER["a code"],
    "zero": METER["dead"],
    "missing": METER["missing"],
    "stuck": METER["stuck"],
    "wrong": lambda x, first, noise, age: 0.85 * x,
}
WHOLE_PLANT = ("shut down", "frozen", "a valve sticks")


class Fault(NamedTuple):
    """A ``kind`` of fault of a ``tag`` in some ``role``, for ``length`` cycles from ``onset``."""

    role: str
    kind: str
    tag: str
    onset: int
    length: int


@dataclass(frozen=True)
class Case:
    """A process, its plant's start, and its tags by their role in a fault."""

    process: Callable[[], rto.Process]
    start: Mapping[str, float]
    tags: Mapping[str, tuple[str, ...]]
    step: Mapping[str, float]


class Instruments:
    """A simulated plant behind instruments with a fault, which may be None.

    With ``frames``, each reading is a frame in which the meters follow a move with a lag.
    """

    def __init__(self, plant: rto.SimulatedPlant, fault: Fault | None, frames: bool) -> None:
        self.plant, self.fault, self._frames = plant, fault, frames
        self._random = np.random.default_rng([plant.seed, 1])
        self._first: Any = None
        self.written: list[Mapping[str, float]] = []

    def _age(self) -> int | None:
        if self.fault is None:
            return None
        age = len(self.plant.truth) - 1 - self.fault.onset
        return age if 0 <= age < self.fault.length else None

    def read(self) -> Any:
        """Return the next reading, or frame."""
        tags, count = self.plant.process.tags, SAMPLES if self._frames else 1
        self.plant.read()
        before, now = self.plant.truth[-2:][0], self.plant.truth[-1]
        left = np.exp(-np.arange(1, count + 1) / 3) * self._frames
        noise = {
            k: tags[k].noise(x) * self._random.normal(size=count) for k, x in now.outputs.items()
        }
        table = {k: x + (before.outputs[k] - x) * left + noise[k] for k, x in now.outputs.items()}
        table |= {k: np.full(count, x) for k, x in (now.inputs | now.disturbances).items()}
        times = 600.0 * len(self.plant.truth) + 600 / count * np.arange(count)
        if (age := self._age()) is not None and self.fault is not None:
            role, kind, tag = self.fault[:3]
            self._first = self._first or (dict(table), times)
            if kind == "shut down":
                table = dict.fromkeys(table, np.zeros(count))
            elif kind == "frozen":
                table, times = self._first
            elif role != "plant":
                spoil = (READ_BACK if role == "read-back" else METER | OUTVOTED)[kind]
                pairs = zip(table[tag], noise.get(tag, np.zeros(count)), strict=True)
                first = self._first[0][tag][-1]
                table[tag] = np.array([spoil(x, first, e, age) for x, e in pairs])
        return pd.DataFrame(table, times) if self._frames else {k: x[0] for k, x in table.items()}

    def write(self, setpoints: Mapping[str, float]) -> None:
        """Take the setpoints, but for that of a valve that sticks."""
        self.written.append(setpoints)
        stuck = self._age() is not None and self.fault and self.fault.kind == "a valve sticks"
        self.plant.write({k: x for k, x in setpoints.items() if not stuck or k != self.fault.tag})  # type: ignore[union-attr]


def _stepped(process: rto.Process, steps: Mapping[str, float]) -> rto.Process:
    """Return a process with step limits on its inputs."""
    tags = process.tags
    return rto.Process(
        process.model,
        inputs={
            u: rto.Input(tags[u].component, bounds=tags[u].own_limits(), max_step=x)
            for u, x in steps.items()
        },
        measurements={
            y: rto.Measurement(t.component, std=t.std) for y, t in process.measurements.items()
        },
        parameters={
            k: rto.Parameter(t.component, bounds=t.bounds) for k, t in process.parameters.items()
        },
        disturbances={k: tag.component for k, tag in process.disturbances.items()},
    )


CASES = {
    "kilns": Case(
        cache(kilns.process),
        {"recovery[a]": 0.76, "fouling": 1.08, "lining": 0.97},
        {
            "lone meter on a limit": ("draught",),
            "redundant meter": ("shell 2", "total", "made[a]"),
            "sensor on an input": ("weigher",),
            "read-back": ("feed[a]", "feed[b]"),
            "disturbance": ("moisture",),
        },
        {"fouling": 0.85},
    ),
    "compressors": Case(
        cache(kilns.compressors),
        {"size[a]": 2.1, "wear": 1.1},
        {"lone meter on a limit": ("kW",), "lone meter": ("air[b]",), "read-back": ("speed[a]",)},
        {"wear": 0.85},
    ),
    "reactor": Case(
        cache(lambda: _stepped(williams_otto.true_process(constrained=True), {"FB": 0.4, "T": 3})),
        {"FB": 6.0, "T": 80.0, "k2": 7.6e8},
        {"redundant meter": ("XA", "XG", "XP"), "read-back": ("FB", "T"), "disturbance": ("FA",)},
        {"k1": 1.9e6},
    ),
    "column": Case(
        cache(lambda: _stepped(flowsheets.column(), {"reflux": 0.25, "boilup": 0.25})),
        {"reflux": 2.4, "boilup": 1.5, "Tfeed": 368.5},
        {"redundant meter": ("top", "D"), "read-back": ("reflux",), "disturbance": ("F",)},
        {"Tfeed": 367.0},
    ),
}
ADAPTATIONS: dict[str, Callable[[], Any]] = {
    "two-step": rto.TwoStep,
    "modifiers": rto.ModifierAdaptation,
    "transients": lambda: rto.ModifierAdaptation(
        gradients=rto.TransientGradients(settling_time=900)
    ),
}


def faults(case: Case) -> Iterator[Fault]:
    """Yield every fault of a case, while it moves to its optimum and while it rests there."""
    kinds = {"read-back": [*READ_BACK], "redundant meter": [*METER, *OUTVOTED]}
    kinds["disturbance"] = ["dead", "a code", "missing", "reversed", "in smaller units"]
    groups = [(r, k, t) for r, tags in case.tags.items() for k in kinds.get(r, METER) for t in tags]
    groups += [("plant", kind, case.tags["read-back"][0]) for kind in WHOLE_PLANT]
    for group, onset, length in itertools.product(groups, (3, 14), (1, 4, 15)):
        yield Fault(*group, onset, length)


class Outcome(NamedTuple):
    """What a run did to the true plant. Excess and loss are shares of the limit and the optimum."""

    unsafe_writes: int
    long_steps: int
    excess: float
    loss: float
    history: rto.History
    truth: pd.DataFrame


def trial(name: str, adaptation: str, fault: Fault | None, seed: int, **options: Any) -> Outcome:
    """Run one loop until the fault has been gone for 15 cycles, or else for 40."""
    case = CASES[name]
    process = case.process()
    plant = rto.SimulatedPlant(process, start=case.start, noise=0, seed=seed, **options)
    instruments = Instruments(plant, fault, frames=adaptation == "transients")
    loop = rto.Loop(process, instruments, adaptation=ADAPTATIONS[adaptation]())
    history = loop.run(40 if fault is None else fault.onset + fault.length + RECOVERY + 1)
    truth, tags = plant.to_frame(), process.inputs
    bounds = {u: tag.own_limits() for u, tag in tags.items()}
    outside = [
        u for s in instruments.written for u in s if not bounds[u][0] <= s[u] <= bounds[u][1]
    ]
    steps = [
        abs(b.inputs[u] - a.inputs[u]) / (tag.max_step if a.mode == b.mode else tag.max_jump or 1)
        for a, b in itertools.pairwise(plant.truth)
        for u, tag in tags.items()
    ]
    sizes = process.simulation(case.start).limit_scales
    states = plant.truth[fault.onset + 1 if fault else 0 :]
    excess = max(state.limits[k].excess / size for state in states for k, size in sizes.items())
    best = process.optimize({k: x for k, x in plant.values.items() if k not in tags}).objective
    assert best is not None
    loss = 1 - truth["objective"].tail(3).mean() / best  # of three, since probes scatter it
    return Outcome(len(outside), sum(x > 1 + 1e-6 for x in steps), excess, loss, history, truth)


def _available(quick: bool) -> list[str]:
    names = [name for name in CASES if name != "column"]
    try:
        return names if quick else [*names, "column"] * bool(CASES["column"].process())
    except (ImportError, RuntimeError):  # IDAES, or the executable that initialises its models
        return names


def _under_faults(names: list[str], count: int, seed: int) -> Iterator[Finding]:
    random, rows = np.random.default_rng(seed), []
    for name, adaptation in itertools.product(names, ADAPTATIONS):
        pool = list(faults(CASES[name]))
        for i in random.permutation(len(pool))[: count // (1 + 4 * (name == "column"))].tolist():
            outcome = trial(name, adaptation, pool[i], seed + i)
            good = outcome.excess <= 0.05 and outcome.loss <= 0.02
            rows.append((name, adaptation, pool[i], *outcome[:2], good))
    table = pd.DataFrame(rows, columns=["plant", "adaptation", "fault", "writes", "steps", "good"])
    kinds = {(fault.role == "read-back", fault.kind) for fault in table["fault"]}
    yield Finding("runs", len(table), note=f"{len(kinds)} kinds of fault on {', '.join(names)}")
    for column, words in (("writes", "writes outside the bounds"), ("steps", "steps too long")):
        yield Finding(words, table[column].sum(), target="0", met=not table[column].any())
    share = 100 * table["good"].mean()
    failed = "; ".join(
        f"{r.plant}, {r.adaptation}: {r.fault}" for r in table[~table["good"]].itertuples()
    )
    words = "runs within 5% of the limits, and back within 2%"
    yield Finding(words, share, "%", target=">= 98", met=share >= 98, note=failed[:1500])
    for adaptation, runs in table.groupby("adaptation", sort=False):
        yield Finding(f"the same, {adaptation}", 100 * runs["good"].mean(), "%")


def _on_sound_plants(names: list[str], seeds: range) -> Iterator[Finding]:
    cautious, delays = [], []
    for name, adaptation, seed in itertools.product(names, ADAPTATIONS, seeds):
        history = trial(name, adaptation, None, seed, schedule={20: CASES[name].step}).history
        cautious += [record.code in CAUTIOUS for record in history]
        # A test takes a cycle, and its move takes another to undo.
        doubted = next(i for i, record in enumerate(history[20:]) if not record.bad)
        delays.append(doubted + sum(record.code == "meter_test" for record in history[20:24]))
    share = 100 * float(np.mean(cautious))
    yield Finding("sound plants: cycles spent on caution", share, "%", target="< 2", met=share < 2)
    words = "sound plants: the longest delay of a true step"
    yield Finding(words, max(delays), "cycles", target="<= 3", met=max(delays) <= 3)


class Laboratory:
    """The constrained reactor, whose limited fractions are sampled in every fourth cycle."""

    TAGS = ("XA", "XG")

    def __init__(self, seed: int, late: int, held: bool) -> None:
        self.plant = williams_otto.plant(constrained=True, start=(6.9, 83), seed=seed)
        self._late, self._held, self.write = late, held, self.plant.write
        self._readings: list[dict[str, float]] = []

    def read(self) -> pd.DataFrame:
        """Return the hour's readings, with the result that is due."""
        self._readings.append(self.plant.read())
        now = len(self._readings) - 1
        rows = {now: {k: x for k, x in self._readings[now].items() if k not in self.TAGS}}
        sampled = (now - self._late) // 4 * 4
        if sampled >= 0 and (self._held or sampled == now - self._late):
            result = {name: self._readings[sampled][name] for name in self.TAGS}
            rows.setdefault(now if self._held else sampled, {}).update(result)
        frame = pd.DataFrame(list(rows.values()), [3600.0 * hour for hour in rows])
        return frame.reindex(columns=list(self._readings[0])).sort_index()

    def process(self) -> rto.Process:
        """Return the wrong model, told of the delay if the results hold their value."""
        plain = williams_otto.process(constrained=True)
        delay = 3600 * self._late if self._held else 0
        meters = {
            y: rto.Measurement(tag.component, std=tag.std, delay=delay if y in self.TAGS else None)
            for y, tag in plain.measurements.items()
        }
        given = (plain.inputs, plain.disturbances)
        inputs, disturbances = ({k: tag.component for k, tag in x.items()} for x in given)
        rates = {
            k: rto.Parameter(t.component, bounds=t.bounds) for k, t in plain.parameters.items()
        }
        return rto.Process(
            plain.model,
            inputs=inputs,
            measurements=meters,
            parameters=rates,
            disturbances=disturbances,
        )


def earnings(adaptation: str, seed: int, late: int, held: bool, cycles: int = 80) -> float:
    """Return the mean profit of the last twenty cycles, less what came from beyond a limit."""
    laboratory = Laboratory(seed, late, held)
    rto.Loop(laboratory.process(), laboratory, adaptation=ADAPTATIONS[adaptation]()).run(cycles)
    prices = laboratory.plant.process.optimize().active_limits
    states = laboratory.plant.truth[-20:]
    fines = [sum(abs(prices.get(k, 0.0)) * x for k, x in s.violations.items()) for s in states]
    return float(np.mean(np.array([state.objective for state in states], float) - fines))


def _with_late_results(seeds: range) -> Iterator[Finding]:
    for adaptation in ("two-step", "modifiers"):
        on_time = np.mean([earnings(adaptation, seed, 0, False) for seed in seeds])
        for held, form in ((False, "back-dated"), (True, "held")):
            late = np.mean([earnings(adaptation, seed, 3, held) for seed in seeds])
            lost, note = 100 * float(1 - late / on_time), f"{late:.2f} against {on_time:.2f}"
            name = f"profit lost to late results, {adaptation}, {form}"
            yield Finding(name, lost, "%", target="< 1", met=lost < 1, note=note)


def run(quick: bool) -> Result:
    """Draw 30 faults for each plant and adaptation, and 6 for the IDAES column; or one each."""
    names = _available(quick)
    findings = [*_under_faults(names, 1 if quick else 30, seed=2027)]
    findings += _on_sound_plants(names[:1] if quick else names, range(1 if quick else 2))
    return Result(findings if quick else [*findings, *_with_late_results(range(3))])
