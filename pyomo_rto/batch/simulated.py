"""A simulated batch, to try a loop on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_rto.batch.mesh import Decisions
from pyomo_rto.batch.process import BatchProcess
from pyomo_rto.batch.record import BatchStep
from pyomo_rto.batch.solution import BatchSolution, integrated
from pyomo_rto.batch.statement import FINAL_TIME
from pyomo_rto.errors import DataError, ModelError, listed
from pyomo_rto.plants.noise import noise_factor

__all__ = ["SimulatedBatch"]


class SimulatedBatch:
    """A plant that integrates a batch's model, and reads its sensors with noise.

    Parameters
    ----------
    process
        The truth. It may have another model than the loop's, with the same input tags.
    values : mapping, optional
        The true parameters and disturbances, where they are not the model's.
    noise
        A factor on the sensors' standard deviations.
    seed
        Seeds the noise.
    """

    def __init__(
        self,
        process: BatchProcess,
        values: Mapping[str, Any] | None = None,
        *,
        noise: float = 1.0,
        seed: int | None = None,
    ) -> None:
        if not isinstance(process, BatchProcess):
            raise ModelError(f"A BatchProcess is needed, not {type(process).__name__}.")
        self.process, self._noise = process, noise_factor(noise)
        self._values, _ = process._read(values, inputs=False)
        self._random = np.random.default_rng(seed)
        self._steps: list[BatchStep] = []
        self._state: Any = None

    def follow(self, step: BatchStep) -> dict[str, float]:
        """Hold a step's inputs to its end, and return the readings. Interval 1 starts afresh."""
        follower = self.process._follower
        s, done = follower.statement, [] if step.interval == 1 else self._steps
        if step.finished or step.interval != len(done) + 1:
            raise DataError(f"The batch has run {len(done)} intervals, and cannot take this step.")
        if step.inputs.keys() != s.inputs.keys():
            raise DataError(f"This plant's inputs are {listed(map(repr, s.inputs))}.")
        length = (done or [step])[0].final_time
        given = self._values | step.inputs | ({FINAL_TIME: length} if s.free_time else {})
        given = s.in_model_units(given)
        start, end = s.model_time(np.array([step.time, step.until]), length)
        state = self._state if done else follower.initial(given)
        states, outputs = follower.integrator.run(state, start, [end], given)
        self._steps, self._state = [*done, step], states[0]
        return {
            name: y + self._noise * s.tags[name].noise(y) * float(self._random.standard_normal())
            for name, y in follower.readings(outputs[0]).items()
        }

    def outcome(self) -> BatchSolution:
        """Return what really happened in the batch so far: its objective, states and limits."""
        if not self._steps:
            raise ModelError("No batch has been run on this plant yet.")
        follower, steps = self.process._follower, self._steps
        s = follower.statement
        inputs: dict[str, Any] = {
            name: [step.inputs[name] for step in steps] for name in s.profiles
        }
        inputs = steps[0].inputs | inputs | {FINAL_TIME: steps[-1].until}
        times = np.array([steps[0].time, *(step.until for step in steps)])
        return integrated(follower, Decisions(s, len(steps)).vector(inputs), times, self._values)
