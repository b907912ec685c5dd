"""Which meters are believed: by their past, by each other, and by how they answer a move."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_rto.data.trust.balances import Balances
from pyomo_rto.data.trust.expectation import Expectation, is_sentinel, is_wild
from pyomo_rto.data.trust.meter import CLEAR, Doubt, Meter
from pyomo_rto.errors import listed
from pyomo_rto.process import Process
from pyomo_rto.stages import Cycle

_SLIGHT = 0.03  # of a reading's size: a lone meter is followed at once over a smaller step
_GROSS = 50.0  # standard deviations
_SETTLED = 5  # readings, after which a meter's own scatter is known
_RETEST = 10  # cycles between the tests of a meter that has failed
_LONGEST_TEST = 4  # moves, or for a plant that is not waited for, twice that
_PARDON = 20  # cycles after which meters that leapt together are taken for the plant


@dataclass
class Scene:
    """One cycle as the meters' tests see it.

    Attributes
    ----------
    values, model, travel
        The inputs and disturbances, the model's value of each tag there, and how far those have
        moved in all, in their ranges.
    readings, stds
        Of the meters that are read in every cycle.
    estimates
        The adaptation's parameters.
    steady, reconciles, can_move
        Whether the plant has settled, whether the parameters may outvote a meter, and whether the
        loop is able to test one.
    faulty
        Filled in: how many of each meter's last readings the adaptation should forget.
    """

    cycle: Cycle
    values: dict[str, float]
    model: dict[str, float]
    travel: float
    readings: dict[str, float]
    stds: dict[str, float]
    estimates: Mapping[str, float]
    steady: bool
    reconciles: bool
    can_move: bool
    faulty: dict[str, int] = field(default_factory=dict)


class MeterWatch:
    """Sets each reading against its last one, plus what the model expects the move to add.

    A reading that the move and the noise cannot explain has leapt. Then it is either confirmed or
    outvoted by the meters that should have seen the same thing, or it stands alone. A lone meter
    is left out until it answers a move as the plant should.
    """

    def __init__(self, process: Process, expectation: Expectation, steady: bool) -> None:
        self._process, self._expectation, self._steady = process, expectation, steady
        names = [name for name in process.measurements if name not in process.status]
        self._balances = Balances(process, names, steady)
        self.meters: dict[str, Meter] = {}
        self._mode: dict[str, str] = {}

    @property
    def doubts(self) -> dict[str, Doubt]:
        """What is held against each meter that is not believed."""
        return {name: meter.doubt for name, meter in self.meters.items() if meter.doubt}

    def release(self, names: Collection[str]) -> None:
        """Believe the next reading of these meters."""
        self.meters = {name: meter for name, meter in self.meters.items() if name not in names}

    def judge(self, scene: Scene) -> None:
        """Bring each meter's record up to date."""
        leaps, cleared = {}, []
        if scene.cycle.mode != self._mode:  # other terms have other errors
            self._mode = dict(scene.cycle.mode)
            for each in self.meters.values():
                each.start_afresh()
        for name, x in scene.readings.items():
            meter = self.meters.get(name)
            if name not in scene.model:
                continue
            if meter is None:
                self._meet(scene, name)
                continue
            if meter.doubt is not None and meter.doubt.kind == "unbalanced":
                meter.doubt = None  # the balances decide again, below
            if meter.doubt is not None:
                if self._retry(scene, name):
                    cleared.append(name)
                if meter.doubt is not None or name in cleared:
                    continue
            error = x - meter.expected(scene.model[name])
            if self._is_frozen(scene, name):
                why = f"is frozen at {x:.10g}: it has not changed although the inputs have"
                influence = self._doubt(scene, name, "frozen", why).influence
                # At the end of its range, its last change fell short already.
                short, count = meter.last or (0.0, 0)
                relaxed = any(slope * short < 0 for slope in influence.values())
                if relaxed and abs(short) > 3 * meter.noise(scene.stds[name]):
                    scene.faulty[name] = meter.count - int(count)
            elif abs(error) > self._room(scene, name) and not self._is_back(scene, name):
                leaps[name] = error
        if leaps:
            self._weigh(scene, leaps)
        if scene.steady or not self._steady:  # flows do not add up while the plant stores some
            self._balance(scene)
        for name, x in scene.readings.items():
            if name not in scene.model:
                continue
            model, meter = scene.model[name], self.meters.get(name)
            if meter is None:
                self.meters[name] = Meter(x, model, scene.travel)
            elif name in cleared or (name in leaps and meter.doubt is None):
                meter.reading, meter.model, meter.travel = x, model, scene.travel  # a new level
                meter.learn(x, model, scene.travel, scene.stds[name])
                meter.wander = max(meter.wander, 1.5 * meter.noise(scene.stds[name]))
            elif meter.doubt is None and x != meter.reading:
                meter.learn(x, model, scene.travel, scene.stds[name])
                self._watch_for_creep(scene, name)

    def miss(self, scene: Scene, names: Collection[str]) -> None:
        """Be as careful without a meter as with a dead one, unless a balance stands in for it."""
        for name, doubt in self.doubts.items():
            if doubt.kind == "missing" and name not in names:
                self.meters[name].doubt = None
                if self.meters[name].guessed:
                    del self.meters[name]
        for name in sorted(scene.model.keys() & names):
            model, std = scene.model[name], self._process.tags[name].noise(scene.model[name])
            meter = self.meters.setdefault(name, Meter(model, model, scene.travel, guessed=True))
            if meter.doubt is None:
                alone = not self._balances.covers(name, self._believed(scene))
                influence = self._influence(scene, name, _GROSS * std, own=True) if alone else {}
                why, number = scene.cycle.bad[name], scene.cycle.number
                meter.doubt = Doubt("missing", why, meter.reading, meter.model, number, influence)

    def _meet(self, scene: Scene, name: str) -> None:
        """Doubt a first reading that is a code, or that is zero and would hide a limit."""
        x, model, std = scene.readings[name], scene.model[name], scene.stds[name]
        dead = abs(x) < 3 * std and abs(model) > _GROSS * std
        influence = self._influence(scene, name, x - model) if dead else {}
        if is_sentinel(x, model) or any(k * (x - model) < 0 for k in influence.values()):
            self.meters[name] = Meter(model, model, scene.travel, guessed=True)
            why = f"reads {x:.4g} where the model has {model:.4g}"
            self._doubt(scene, name, "leapt", why, influence)

    def shift(self, scene: Scene, name: str, change: float) -> None:
        """Allow for a correction of a meter. Before a large one, its readings were faulty."""
        if (meter := self.meters.get(name)) is not None and change:
            meter.reading, meter.flat, meter.before = meter.reading + change, None, None
            if abs(change) > 3 * self._process.tags[name].noise(meter.reading):
                scene.faulty[name], meter.count = meter.count, 0

    def _room(self, scene: Scene, name: str) -> float:
        """How far a reading may be from what is due: by its noise, and by the model's error."""
        meter = self.meters[name]
        effect = meter.effect(scene.model[name], scene.travel)
        leeway = meter.leeway if scene.steady else max(meter.leeway, 2.0)
        effect += 0.0 if scene.steady else meter.pending / 2
        return CLEAR * meter.noise(scene.stds[name]) + leeway * effect

    def _is_frozen(self, scene: Scene, name: str) -> bool:
        """A reading that has never changed, or is zero, may be true. It counts only for a limit."""
        meter, x = self.meters[name], scene.readings[name]
        change = scene.model[name] - meter.model
        if x != meter.reading or abs(change) <= 3 * scene.stds[name]:
            return False
        if x and meter.lively:
            return True
        influence = self._influence(scene, name, change) if scene.steady else {}
        return any(slope * change > 0 for slope in influence.values())

    def _is_back(self, scene: Scene, name: str) -> bool:
        """Whether a leap undoes one that was followed. The readings between were then faulty."""
        meter, model = self.meters[name], scene.model[name]
        if meter.before is None:
            return False
        (reading, then, count), x = meter.before, scene.readings[name]
        room = CLEAR * meter.noise(scene.stds[name]) + meter.leeway * abs(model - then)
        if abs(x - (reading + model - then)) > min(room, abs(x - meter.expected(model)) / 2):
            return False
        scene.faulty[name], meter.before = meter.count - int(count), None
        meter.reading, meter.model, meter.travel, meter.count = x, model, scene.travel, int(count)
        return True

    def _weigh(self, scene: Scene, leaps: dict[str, float]) -> None:
        """Decide whether each leap is the plant's or the meter's."""
        sober = [y for y in leaps if not self.meters[y].is_wild(scene.readings[y], scene.model[y])]
        against, supported = self._votes(scene, leaps)
        conflicts = self._balances.conflicts(self._believed(scene), scene.stds)
        for name, error in leaps.items():
            meter, x, model = self.meters[name], scene.readings[name], scene.model[name]
            expected = meter.expected(model)
            moved = f"has leapt from {expected:.4g} to {x:.4g}"
            alone = [c for c in conflicts if c.errors.keys() & leaps.keys() == {name}]
            slight = abs(error) < _SLIGHT * abs(expected) + self._room(scene, name) / 2
            if (
                alone
                and (scene.steady or not self._steady)
                and (meter.count >= _SETTLED or not slight)
            ):
                self._doubt(scene, name, "outvoted", f"{moved}, which the other meters contradict")
                continue
            if name in supported or (name in sober and len(sober) > 1 and name not in against):
                continue
            if slight and (name not in against or meter.count < _SETTLED):
                continue
            influence = self._influence(scene, name, error, own=name in against)
            worse = [k for k, slope in influence.items() if slope * error > 0]
            odd = not meter.is_plausible(x, model)
            # Near zero a ratio says little, so the leap must be large for this meter too.
            gross = abs(error) > max(_GROSS * scene.stds[name], meter.largest / 2)
            if name in against and not (worse and len(worse) == len(influence)):
                why = f"{moved}, which the other meters contradict"
                doubt = self._doubt(scene, name, "outvoted", why, influence)
                together = len(leaps) > 1 and name in sober and not influence
                doubt.expires = scene.cycle.number + _PARDON if together else None
            elif meter.stalls(x, model) and not self._is_needed(scene, name, influence):
                meter.before = meter.before or [meter.reading, meter.model, meter.count]
                meter.start_afresh()  # it is the model that has leapt, as near a flat optimum
            elif ((scene.steady and not slight) or odd) if influence else odd and gross:
                self._doubt(scene, name, "leapt", f"{moved}, which nothing confirms", influence)
            else:  # it moves no limit, and may well be true
                meter.before = [meter.reading, meter.model, meter.count]

    def _is_needed(self, scene: Scene, name: str, influence: Mapping[str, float]) -> bool:
        """Whether a meter bears on a limit of its own, or on one that has no meter."""
        others = [other for other in self._believed(scene) if other != name]
        values = scene.values | dict(scene.estimates)
        watched = self._expectation.resting_on(others, values, scene.cycle.mode)
        own = self._expectation.resting_on([name], values, scene.cycle.mode)
        return any(limit in own or limit not in watched for limit in influence)

    def _votes(self, scene: Scene, leaps: dict[str, float]) -> tuple[set[str], set[str]]:
        """Return the leaps that the other meters contradict, and those that they confirm.

        A change in the plant is a change of the parameters, to first order. A leap is
        contradicted if each change that explains it would have moved meters that stood still.
        """
        process = self._process
        if not (scene.estimates and scene.reconciles and scene.steady):
            return set(), set()
        values = scene.values | dict(scene.estimates)
        slopes, _ = self._expectation.slopes(values, scene.cycle.mode, list(process.parameters))
        rows = {}
        for name, x in self._believed(scene).items():
            if name in self.meters and name in scene.model and slopes.get(name, np.zeros(1)).any():
                error = x - self.meters[name].expected(scene.model[name])
                std = math.hypot(self._room(scene, name) / CLEAR, 0.1 * error)  # for curvature
                rows[name] = np.append(slopes[name], error) / std

        def misfit(names: list[str]) -> float:
            table = np.array([rows[name] for name in names] or [np.zeros(2)])
            change = np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=1e-9)[0]
            return float(np.sum((table[:, :-1] @ change - table[:, -1]) ** 2))

        quiet, loud = ([k for k in rows if (k in leaps) == flag] for flag in (False, True))
        base = misfit(quiet)
        against = {name for name in loud if misfit([*quiet, name]) > base + (CLEAR - 1) ** 2}
        if len(against) > len(quiet):  # then it is more likely the model that is wrong
            against = set()
        collapsed = any(abs(scene.readings[name]) < 3 * scene.stds[name] for name in loud)
        rank = np.linalg.matrix_rank([rows[name][:-1] for name in loud]) if loud else 0
        agreed = rank < len(loud) and misfit([*rows]) < base + len(loud) * 4 and not collapsed
        if agreed or not quiet:
            return against, set(loud) if agreed else set()
        # Meters that have each moved too little to have leapt may still, together, show a change.
        table = np.array([rows[name] for name in quiet])
        change, _, rank, _ = np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=1e-9)
        if table[:, -1] @ table[:, -1] - base < (CLEAR - 1) ** 2 + 2 * (rank - 1):
            return against, set()
        return against, {k for k in loud if 0.5 < rows[k][:-1] @ change / rows[k][-1] < 2} - against

    def _believed(self, scene: Scene) -> dict[str, float]:
        doubts = self.doubts
        return {name: x for name, x in scene.readings.items() if name not in doubts}

    def _influence(
        self, scene: Scene, name: str, error: float, *, own: bool = False
    ) -> dict[str, float]:
        """The limits that such an error would move noticeably, or only the meter's ``own``."""
        scales, values = scene.cycle.optimizer.limit_scales, scene.values | dict(scene.estimates)
        found = self._expectation.influence(name, values, scene.cycle.mode)
        if own:
            resting = self._expectation.resting_on([name], values, scene.cycle.mode)
            found = {k: x for k, x in found.items() if k in resting}
        floors = scene.cycle.optimizer.floors
        return {
            k: x for k, x in found.items() if abs(x * error) > 1e-3 * scales[k] and k not in floors
        }

    def _doubt(
        self,
        scene: Scene,
        name: str,
        kind: str,
        why: str,
        influence: dict[str, float] | None = None,
    ) -> Doubt:
        x, model = scene.readings[name], scene.model[name]
        meter = self.meters.setdefault(name, Meter(x, model, scene.travel))
        if influence is None and kind == "frozen":
            influence = self._influence(scene, name, meter.reading)
        margins = meter.doubt.margins if meter.doubt else {}
        meter.doubt = Doubt(kind, why, x, model, scene.cycle.number, influence or {}, margins)
        return meter.doubt

    def _balance(self, scene: Scene) -> None:
        """Accuse the meter that explains an imbalance. Of several, none may embolden the loop."""
        stds = {
            name: max(std, self.meters[name].wander / math.sqrt(2)) if name in self.meters else std
            for name, std in scene.stds.items()
        }
        for errors, lasting in self._balances.conflicts(self._believed(scene), stds, remember=True):
            verb = "has drifted from" if lasting else "disagrees with"
            if len(errors) > 1:
                scene.cycle.notes.append(f"one of {listed(map(repr, errors))} {verb} the others")
            for name, error in errors.items():
                if name not in scene.model:
                    continue
                if len(errors) > 1:
                    influence = self._influence(scene, name, error)
                    if not influence or any(slope * error > 0 for slope in influence.values()):
                        continue
                why = f"{verb} the other meters, by {error:.3g}"
                self._doubt(scene, name, "unbalanced", why)
                if lasting and (meter := self.meters[name]).count:
                    scene.faulty[name], meter.count = meter.count, 0

    def _watch_for_creep(self, scene: Scene, name: str) -> None:
        """Doubt a meter that stays flat while the loop moves ever further towards its limit."""
        meter, model = self.meters[name], scene.model[name]
        assert meter.flat is not None
        reading, then, count = meter.flat
        change, noise = model - then, meter.noise(scene.stds[name])
        early = meter.count < count + 2 and abs(change) < _GROSS * noise
        if early or abs(change) < max(2 * CLEAR * noise, _SLIGHT * abs(reading)):
            return
        meter.flat = [meter.reading, model, meter.count]
        # Along a limit, a wrong model expects changes that never come. A test settles that.
        lately = meter.proven is not None and 0 <= meter.count - meter.proven < _RETEST
        if lately or not (scene.steady and scene.can_move):
            return
        influence = self._influence(scene, name, change)
        emboldens = influence and all(slope * change > 0 for slope in influence.values())
        if emboldens and self._is_needed(scene, name, influence):
            self._doubt(scene, name, "leapt", "does not seem to answer the moves", influence)
            meter.before = [reading, then, count]

    def _retry(self, scene: Scene, name: str) -> bool:
        """Judge a doubted meter again. Return True if its reading is a new level to start from."""
        meter, number = self.meters[name], scene.cycle.number
        doubt, x, model, std = (
            meter.doubt,
            scene.readings[name],
            scene.model[name],
            scene.stds[name],
        )
        assert doubt is not None
        noise, error = meter.noise(std), x - meter.expected(model)
        since = x - (doubt.reading + model - doubt.model)  # its error, had the doubtful level held
        changed = abs(x - doubt.reading) > (0 if doubt.kind == "frozen" else 4 * noise)
        near = abs(error) <= min(self._room(scene, name), max(abs(since), 3 * noise))
        if (changed and near) or (doubt.kind == "outvoted" and abs(error) <= 3 * noise):
            return True
        if meter.guessed and changed and not meter.is_wild(x, model):
            return True
        if doubt.kind == "frozen" and changed:
            meter.doubt = None  # it lives, and is judged as any other
            return False
        if doubt.kind == "outvoted":
            if (
                scene.reconciles and scene.estimates
            ):  # it may have been the old level that was wrong
                values = scene.values | dict(scene.estimates)
                fitted = (self._expectation.outputs(values, scene.cycle.mode) or {}).get(
                    name, x + error
                )
                if abs(x - fitted) < min(3 * noise, abs(error) / 3):
                    scene.faulty[name], meter.count = meter.count, 0
                    return True
            if abs(since) > self._room(scene, name) + 0.1 * abs(doubt.reading - meter.reading):
                meter.doubt = None
            return doubt.expires is not None and number >= doubt.expires

        # A meter that only failed to move can be stuck, and no more. Any clear change refutes that.
        stalled = abs(doubt.reading - meter.reading) < 4 * noise
        if stalled and changed and not (meter.guessed or is_wild(x, doubt.reading)):
            meter.start_afresh()
            return True
        answer, age = meter.answered(x, model, std), number - doubt.cycle
        plausible = meter.is_plausible(x, model) and not is_sentinel(x, meter.reading)
        lasts = abs(since) <= self._room(scene, name) + abs(model - doubt.model)
        longest = _LONGEST_TEST if scene.steady else 2 * _LONGEST_TEST
        if answer is not None and scene.steady and meter.steeper(answer[0], std):
            meter.gain = (x - doubt.reading) / (model - doubt.model)
            return True
        if changed and not lasts and (answer is None or abs(answer[0]) > 30):
            why = f"has leapt from {meter.expected(model):.4g} to {x:.4g}, which nothing confirms"
            self._doubt(scene, name, "leapt", why, doubt.influence)
        elif answer is not None and (scene.steady or age >= longest - 2):
            if answer[1] and x != doubt.reading:
                meter.proven = meter.count
                meter.before = [meter.reading, meter.model, meter.count]
                return True
            self._fail(scene, name, answer[0])
        elif doubt.kind == "leapt" and plausible and (x != doubt.reading or doubt.goal is None):
            meter.before = [meter.reading, meter.model, meter.count]
            return True  # it has lasted, and no move that is allowed can tell more
        elif (doubt.kind == "leapt" or doubt.goal) and age >= longest and scene.can_move:
            self._fail(scene, name, math.inf)
        return False

    def _fail(self, scene: Scene, name: str, share: float) -> None:
        meter = self.meters[name]
        assert meter.doubt is not None
        old = meter.doubt
        if old.kind == "leapt" and meter.before and old.reading == meter.reading:
            # It had been flat for some time, so the readings since then were faulty too.
            meter.reading, meter.model, count = meter.before
            scene.faulty[name], meter.count, meter.before = (
                meter.count - int(count),
                int(count),
                None,
            )
        why = old.why if old.kind == "frozen" else "does not answer the moves as the plant should"
        kind = old.kind if old.kind == "frozen" else "failed" if share < 1 else "unproven"
        self._doubt(scene, name, kind, why, old.influence)

    def due_for_test(self, scene: Scene) -> list[str]:
        """Return the meters that a move should be made for."""
        due = []
        for name, doubt in self.doubts.items():
            if name not in scene.readings or name not in scene.model:
                continue
            meter, x = self.meters[name], scene.readings[name]
            error = x - meter.expected(scene.model[name])
            # A warning that may well be true is heeded, and that move is test enough.
            leapt = abs(error) > meter.noise(scene.stds[name])
            warns = leapt and all(slope * error > 0 for slope in doubt.influence.values())
            if doubt.kind == "leapt":
                wanted = not (warns and meter.is_plausible(x, scene.model[name]))
            else:
                waited = scene.cycle.number >= doubt.cycle + _RETEST
                wanted = waited and doubt.kind not in ("outvoted", "unbalanced")
            if (wanted or doubt.goal is not None) and not is_sentinel(x, meter.reading):
                due.append(name)
        return due

    def get_state(self) -> dict[str, Any]:
        """Return each meter's record, and the balances' running means."""
        meters = {name: meter.get_state() for name, meter in self.meters.items()}
        return {"meters": meters, "mode": self._mode, "balances": self._balances.get_state()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up what ``get_state`` returned, for the meters that are left."""
        known, stored = self._process.measurements, state.get("meters", {})
        self.meters = {name: Meter.from_state(x) for name, x in stored.items() if name in known}
        self._mode = dict(state.get("mode", {}))
        self._balances.set_state(state.get("balances", {}))
