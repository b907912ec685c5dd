"""A regression of a model's residuals on the operating points that the plant has visited.

In units of its noise, an output's residual at the scaled inputs and disturbances ``x`` is::

    level + size * g(x) + drift(age) + noise

``g`` is a quadratic plus a smooth local term, with a Gaussian prior, so this is a Gaussian process.
Its size, how much it bends, the drift and the true noise are each taken from a short list, as
those that make the data most probable. A size of zero says that the model's structure is right.
One eigendecomposition for each bend and drift serves every size, every noise and every output.

The lists and the priors were chosen on the plants of ``models.random_plants``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_rto.adaptation.kernels import creep_since

# How fast a residual's slope changes, per range of the inputs.
_BENDS = (1.0, 3.5)
_ALONE = 3.0  # the log odds that an error which a disturbance can explain is that disturbance's
# A random walk and a smooth trend, per cycle and in standard deviations of the noise, and the log
# of their prior. They are unlikely, so that a residual which comes with a move is put down to the
# move. At rest, the data soon overrule that. The last leaves each reading nearly on its own.
_WALKS, _TRENDS, _DRIFT_PRIORS = np.transpose(
    [(0.02, 0.0, 0.0), (0.15, 0.1, -3.0), (0.3, 1.0, -5.0), (1.0, 10.0, -6.0), (15.0, 0.0, -7.0)]
)
_SPELL = 40.0  # cycles for which a trend lasts
# The true noise as a multiple of the stated one, and the log of its prior.
_NOISES, _NOISE_PRIORS = np.transpose(
    [(0.01, -3.0), (0.1, -3.0), (0.4, -2.0), (1.0, 0.0), (2.5, -2.5), (8.0, -4.0)]
)
_SIZES = np.append(0.0, np.logspace(-1, 6, 19))  # of a slope, in standard deviations of the noise
_DOUBT = 1.3  # the standard deviation of the logarithm of that size, about the expected one
_LEVEL = 1e6  # the prior variance of a level, which leaves it to the data
# Errors of curvature are seldom at random. Most are alike in every input, as when the model lacks
# diminishing returns. Some are each input's own, and few cross two inputs. These are the weights.
_ALIKE, _OWN, _CROSS = 0.5, 0.25, 0.1
_LOCAL, _LENGTH = 0.5, 0.5  # the weight of what no quadratic fits, and over what range it varies
_RENEWED = 0.1  # the share of the mismatch's variance that a step in the plant makes anew


@dataclass(frozen=True, eq=False)
class Layout:
    """Where and when some readings were taken. The oldest comes first.

    Attributes
    ----------
    places, here
        The points and the present one, scaled so that 1 is an input's range. They are measured
        from where the model is expected to be best, since errors of curvature grow from there.
    ages
        In cycles.
    eras
        How many steps in the plant have come since.
    variances
        Of each reading, as a multiple of that at a steady state.
    inputs
        How many of the coordinates are inputs. The disturbances follow them.
    """

    places: np.ndarray
    here: np.ndarray
    ages: np.ndarray
    eras: np.ndarray
    variances: np.ndarray
    inputs: int

    def shapes(self) -> list[tuple[np.ndarray, float, float]]:
        """Return each form that ``g`` may have: its places with the present one, bend and prior.

        Inputs tend to follow the disturbances, so that an error in a disturbance's effect would
        pass for a wrong slope. Hence one more form, in the disturbances alone.
        """
        places = np.vstack([self.places, self.here])
        shapes = [(places, bend, 0.0) for bend in _BENDS]
        if np.ptp(places[:, self.inputs :], axis=0).any():
            alone = places * (np.arange(self.here.size) >= self.inputs)
            shapes += [(alone, bend, _ALONE) for bend in _BENDS]
        return shapes

    def only(self, rows: np.ndarray) -> Layout:
        """Return the layout of some of the points."""
        names = ("places", "ages", "eras", "variances")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})


@dataclass(frozen=True, eq=False)
class Surface:
    """One output's residual near the present point, in standard deviations of its noise.

    It follows ``sum(weights * kernel(x, places))``. The last place is the present one.
    """

    level: float
    variance: float
    places: np.ndarray
    weights: np.ndarray
    bend: float

    def slopes(self, n: int) -> np.ndarray:
        """The gradient in the first ``n`` coordinates."""
        places, here, (offsets, near) = self.places, self.places[-1], self._neighbours()
        own = self.weights @ places**2
        crossed = (self.weights * (places @ here)) @ places
        bent = self.bend**2 * ((_ALIKE * own.sum() + _OWN * own) * here + _CROSS * crossed)
        return np.asarray(self.weights @ places + bent + near @ offsets)[:n]

    def hessian(self, n: int) -> np.ndarray:
        """The Hessian in the first ``n`` coordinates."""
        offsets, near = self._neighbours()
        crossed = self.bend**2 * self.places.T @ (self.weights[:, None] * self.places)
        own = crossed.diagonal()
        diagonal = np.diag(_ALIKE * own.sum() + _OWN * own - near.sum())
        local = offsets.T @ (near[:, None] * offsets) / _LENGTH**2
        return np.asarray(_CROSS * crossed + diagonal + local)[:n, :n]

    def _neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """The points' offsets from the present one, and their weights in the local term."""
        offsets = self.places - self.places[-1]
        return offsets, _LOCAL * self.weights * np.exp(-(offsets**2).sum(axis=1) / _LENGTH**2 / 2)


class Regression:
    """The fits of some outputs that were read at the same points.

    Parameters
    ----------
    layout
        Those points.
    residuals
        A row for each point and a column for each output, in standard deviations of the noise.
    expected
        The size of each output's error of slope, if it has one, in the same units.
    least
        The least true noise, in the same units.

    Attributes
    ----------
    evidence : numpy.ndarray
        For each output, the log probability of its data: if the model is right, and if it is wrong.
    """

    def __init__(
        self, layout: Layout, residuals: np.ndarray, expected: np.ndarray, least: float = 0.0
    ) -> None:
        self._shapes, self._last, self._expected = layout.shapes(), residuals[-1], expected
        # Each era has a level of its own, whose prior is centred on the era's last reading.
        ends = np.searchsorted(-layout.eras, -layout.eras, "right") - 1
        self._residuals = residuals - residuals[ends]
        self._rotations, eigenvalues, volumes = _diagonalised(layout, self._shapes)
        self._precisions = 1 / (1 + _SIZES[:, None] ** 2 * eigenvalues[:, None])
        self._rotated = self._rotations @ self._residuals

        # A score has the axes basis (a form with a drift), size, noise and output.
        misfit = (self._precisions @ self._rotated**2)[:, :, None] / (2 * _NOISES[:, None] ** 2)
        volumes = volumes[:, None] - np.log(self._precisions).sum(axis=2) / 2
        volumes = volumes[:, :, None] + (len(residuals) - 1) * np.log(_NOISES)
        drifts = np.tile(_DRIFT_PRIORS, len(self._shapes))[:, None, None] + np.where(
            least <= _NOISES, _NOISE_PRIORS, -np.inf
        )
        # A size of zero has the same prior as all the others together.
        sizes = -((np.log(np.outer(_SIZES[1:], _NOISES)[..., None] / expected) / _DOUBT) ** 2) / 2
        sizes -= np.logaddexp.reduce(sizes, axis=0)
        sizes = np.concatenate([np.zeros_like(sizes[:1]), sizes])
        self._scores = (drifts - volumes)[..., None] + sizes - misfit
        forms = np.array([prior for _, _, prior in self._shapes])
        forms += np.log(forms.size) - np.logaddexp.reduce(forms)
        self._scores[:, 1:] += np.repeat(forms, _WALKS.size)[:, None, None, None]
        self.evidence = np.array([_total(self._scores[:, :1]), _total(self._scores[:, 1:])])

    def evidence_of_steps(self, starts: np.ndarray) -> np.ndarray:
        """The log probability of each output's data, if its level stepped just before a row."""
        before = np.arange(len(self._residuals))[:, None] < starts
        steps = np.moveaxis(self._rotations @ before, 2, 0)
        jumps = self._residuals[starts] - self._residuals[starts - 1]
        found = np.zeros(jumps.shape)
        for i, step in enumerate(steps):
            # A step is one more regressor, whose prior has about the size of the jump in the data.
            variance = (jumps[i] ** 2 + (self._expected / 5) ** 2) / _NOISES[:, None] ** 2
            weighted = self._precisions * step[:, None]
            weight = (weighted @ step[..., None])[..., None]
            pull = (weighted @ self._rotated)[:, :, None] / _NOISES[:, None]
            inflation = 1 + weight * variance
            found[i] = _total(
                self._scores + (pull**2 * variance / inflation - np.log(inflation)) / 2
            )
        return found

    def surface(self, column: int, wrong: bool) -> Surface:
        """The most probable fit of one output. It has no slopes unless the model is ``wrong``."""
        scores = self._scores[:, slice(1, None) if wrong else slice(1), :, column]
        basis, size, noise = map(int, np.unravel_index(np.argmax(scores), scores.shape))
        size += wrong
        places, bend, _ = self._shapes[basis // _WALKS.size]
        root = self._rotations[basis] * np.sqrt(self._precisions[basis, size])[:, None]
        weights, ones = root.T @ (root @ self._residuals[:, column]), root.sum(axis=1)
        return Surface(
            float(self._last[column] + _LEVEL * weights.sum()),
            float(max(_LEVEL - _LEVEL**2 * ones @ ones, 0.0) * _NOISES[noise] ** 2),
            places,
            _SIZES[size] ** 2 * np.append(weights, -weights.sum()),
            bend,
        )


def _kernel(places: np.ndarray, bend: float) -> np.ndarray:
    """The prior covariance of ``g`` less its value at the last place."""
    products, squares = places @ places.T, places**2
    lengths = squares.sum(axis=1)
    bowls = _ALIKE * np.outer(lengths, lengths) + _OWN * squares @ squares.T + _CROSS * products**2
    apart = lengths[:, None] + lengths - 2 * products
    local = _LOCAL * _LENGTH**2 * np.expm1(-apart / _LENGTH**2 / 2)
    whole = products + local + bend**2 / 2 * bowls
    whole = whole - whole[-1]
    return np.asarray(whole - whole[:, -1:])[:-1, :-1]


def _diagonalised(
    layout: Layout, shapes: list[tuple[np.ndarray, float, float]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whiten the noise and the drift, and rotate so that the mismatch is diagonal too.

    Return, for each basis, that rotation, that diagonal and the whitening's log determinant.
    """
    ages, eras = layout.ages, layout.eras
    earlier = (eras[:, None] == eras) & (eras > eras[-1])
    drifts = np.multiply.outer(_WALKS**2, np.minimum.outer(ages, ages))
    drifts += np.multiply.outer(_TRENDS**2, creep_since(ages, _SPELL))
    roots = np.linalg.cholesky(np.diag(layout.variances) + drifts + _LEVEL * (1.0 + earlier))
    whiten = np.linalg.inv(roots)
    kernels = np.array([_kernel(places, bend) for places, bend, _ in shapes]) * (
        1 + _RENEWED * earlier
    )
    eigenvalues, vectors = np.linalg.eigh(whiten @ kernels[:, None] @ whiten.swapaxes(1, 2))
    rotations = (vectors.swapaxes(2, 3) @ whiten).reshape(-1, ages.size, ages.size)
    eigenvalues = eigenvalues.reshape(-1, ages.size)
    eigenvalues = np.maximum(eigenvalues, 1e-13 * abs(eigenvalues[:, -1:]))  # round-off
    volumes = np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
    return rotations, eigenvalues, np.tile(volumes, len(shapes))


def _total(scores: np.ndarray) -> np.ndarray:
    """Sum probabilities that are given as logarithms, over all axes but the last."""
    flat = scores.reshape(-1, scores.shape[-1])
    top = flat.max(axis=0)
    return np.asarray(top + np.log(np.exp(np.maximum(flat - top, -50.0)).sum(axis=0)))
