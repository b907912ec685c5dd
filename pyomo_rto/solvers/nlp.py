"""A compiled nonlinear programme in terms of arrays, and Ipopt on it."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, cached_property
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

from pyomo_rto.errors import ModelError
from pyomo_rto.solvers.evaluate import Buffered, entries
from pyomo_rto.solvers.recent import keep

OUT_OF_TIME = "Maximum_WallTime_Exceeded"

_DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "bound_relax_factor": 0.0,  # a result stays within its bounds, however tiny the variable
    "acceptable_constr_viol_tol": 1e-6,
}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "warm_start_bound_push": 1e-8,
    "warm_start_bound_frac": 1e-8,
    "warm_start_slack_bound_push": 1e-8,
    "warm_start_slack_bound_frac": 1e-8,
    "warm_start_mult_bound_push": 1e-8,
}
_WARM_ITERATIONS = 40  # a warm start that needs more is not helping
_SOLVERS_KEPT = 6
_FEW_PARAMETERS = 200
_AMPL_OPTIONS = ("halt_on_ampl_error", "wantsol")
_SUCCESS = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")


@dataclass(frozen=True)
class PrimalDual:
    """A primal-dual point. Each array lists the variables first, and then the rows.

    Attributes
    ----------
    values
        The variables, and the rows' bodies.
    multipliers
        Positive at an upper bound and negative at a lower one.
    sides
        The active set: 1 at an upper bound or on an equality, -1 at a lower bound, otherwise 0.
    objective
        The minimised function.
    factors
        The factorised optimality conditions, if Newton's method verified the point.
    """

    values: np.ndarray
    multipliers: np.ndarray
    sides: np.ndarray
    objective: float
    factors: Any = None


@dataclass(frozen=True)
class Outcome:
    """How a solve ended. ``status`` is Ipopt's word; ``point`` is a solution only if ``ok``."""

    status: str
    point: PrimalDual | None = None
    iterations: int = 0
    method: str = "ipopt"
    message: str = ""

    @property
    def ok(self) -> bool:
        """Whether ``point`` is a local optimum."""
        return self.status in _SUCCESS


_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class _Timer(ca.Callback):
    """Stops Ipopt after the iteration in which ``_deadline`` passes.

    Ipopt's own ``max_wall_time`` is fixed when the solver is built, so a limit that changes from
    solve to solve would build a solver each time.
    """

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, i: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[int]:
        return [int(time.perf_counter() > _deadline.get())]


@cache
def _timer() -> _Timer:
    timer = _Timer()
    timer.construct("timer", {})
    return timer


class NLP:
    """Minimise ``f(x, p)`` subject to ``lower <= (x, g(x, p)) <= upper``.

    The bounds are arguments of each solve. They may be infinite or equal, so that one compiled
    programme serves every choice of rows.

    Attributes
    ----------
    x, p, multipliers : numpy.ndarray
        The arguments of ``residuals`` and ``derivatives``.
    statement : tuple
        The symbols and the expressions that it was made from.
    residuals : Buffered
        Gives the Lagrangian's gradient with the rows' bodies behind it, and the objective.
    derivatives : Buffered
        Gives the objective's gradient, and the entries of the Jacobian and of the upper
        triangle of the Lagrangian's Hessian.
    """

    def __init__(self, x: Any, p: Any, f: Any, g: Any) -> None:
        self.n, self.m = x.numel(), g.numel()
        weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", self.m)
        gradient = ca.densify(ca.gradient(f, x))
        jacobian = ca.jacobian(g, x)
        stationarity = ca.densify(ca.gradient(weight * f + ca.dot(multipliers, g), x))
        hessian = ca.triu(ca.jacobian(stationarity, x, {"symmetric": True}))
        self.jacobian_rows, self.jacobian_columns = entries(jacobian)
        self.hessian_rows, self.hessian_columns = entries(hessian)

        self._symbols = [x, p, weight, multipliers]
        self.statement = x, p, f, g
        self._graphs = (f, g, gradient, jacobian, hessian)
        self._conditions = ca.vertcat(stationarity, g)
        self.x, self.p, self.multipliers = np.zeros(self.n), np.zeros(p.numel()), np.zeros(self.m)
        self.residuals = self._bind("residuals", [self._conditions, f])
        self.derivatives = self._bind("derivatives", [gradient, jacobian, hessian])
        self._parametric: dict[frozenset[int], tuple[Buffered, np.ndarray, np.ndarray]] = {}
        self._solvers: dict[Any, Any] = {}
        self._known_options = {"print_level", "max_iter", "max_wall_time"}

    def _bind(self, name: str, outputs: list[Any]) -> Buffered:
        arguments = [self.x, self.p, np.ones(1), self.multipliers]
        return Buffered(ca.Function(name, self._symbols, outputs), arguments)

    def move_to(self, point: PrimalDual, p: np.ndarray) -> None:
        """Make ``point`` and ``p`` the arguments of the compiled functions."""
        self.x[:], self.p[:] = point.values[: self.n], p
        self.multipliers[:] = point.multipliers[self.n :]

    def parametric(self, wanted: np.ndarray) -> tuple[Buffered, np.ndarray, np.ndarray]:
        """The Jacobian of the first result of ``residuals`` in ``p``, its rows and its columns.

        It has at least the columns ``wanted``. A large programme gets no others, since one Param
        that weighs the whole objective makes the full Jacobian slow to derive.
        """
        if self.p.size <= _FEW_PARAMETERS:
            wanted = np.arange(self.p.size)
        needed = frozenset(wanted.tolist())
        key = next((known for known in self._parametric if needed <= known), needed)
        if key not in self._parametric:
            matrix = ca.jacobian(self._conditions, self._symbols[1][wanted.tolist(), 0])
            rows, columns = entries(matrix)
            self._parametric = {k: x for k, x in self._parametric.items() if not k <= needed}
            self._parametric[key] = (self._bind("parametric", [matrix]), rows, wanted[columns])
        return self._parametric[key]

    @cached_property
    def _scaled(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The programme as Ipopt sees it. The scale factors are parameters, so they can change."""
        x, p, weight, multipliers = self._symbols
        f, g, gradient, jacobian, hessian = self._graphs
        z, q = ca.MX.sym("x", self.n), ca.MX.sym("p", self.p.size + self.n + self.m + 1)
        cuts = np.cumsum([0, self.p.size, self.n, self.m, 1]).tolist()
        parameters, units, row_scale, f_scale = ca.vertsplit(q, cuts)
        at = [z * units, parameters]
        by_x, by_row = ca.diag(units), ca.diag(row_scale)
        w, y = ca.MX.sym("weight"), ca.MX.sym("multipliers", self.m)

        f_z, g_z = ca.Function("fg", [x, p], [f, g]).call(at)
        f_1, gradient_z = ca.Function("gradient", [x, p], [f, gradient]).call(at)
        g_1, jacobian_z = ca.Function("jacobian", [x, p], [g, jacobian]).call(at)
        (hessian_z,) = ca.Function("hessian", [x, p, weight, multipliers], [hessian]).call(
            [*at, w * f_scale, y * row_scale]
        )
        # Ipopt reads every entry of a vector, and CasADi writes none for a product that is zero.
        f_z, f_1 = (ca.densify(f_scale * each) for each in (f_z, f_1))
        g_z, g_1 = (ca.densify(row_scale * each) for each in (g_z, g_1))
        gradient_z = ca.densify(f_scale * units * gradient_z)
        return {"x": z, "p": q, "f": f_z, "g": g_z}, {
            "grad_f": ca.Function("grad_f", [z, q], [f_1, gradient_z]),
            "jac_g": ca.Function("jac_g", [z, q], [g_1, by_row @ jacobian_z @ by_x]),
            "hess_lag": ca.Function("hess_lag", [z, q, w, y], [by_x @ hessian_z @ by_x]),
        }

    def check(self, options: Mapping[str, Any]) -> None:
        """Raise for an option that Ipopt does not know, even if it will not have to run."""
        if not options.keys() <= self._known_options:
            self._solver({**_DEFAULTS, **options})
            self._known_options |= options.keys()

    def _solver(self, options: Mapping[str, Any]) -> Any:
        options = dict(options)
        timed = options.pop("max_wall_time", None) is not None
        key = timed, *sorted(options.items())
        solver = self._solvers.get(key)
        if solver is None:
            problem, derivatives = self._scaled
            quiet = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}
            lean = {"calc_lam_p": False, "no_nlp_grad": True, "error_on_fail": False}
            try:
                settings = {"ipopt": options, **derivatives, **quiet, **lean}
                settings |= {"iteration_callback": _timer()} if timed else {}
                solver = ca.nlpsol("ipopt", "ipopt", problem, settings)
            except RuntimeError as error:
                raise _bad_options(error, options) from None
        keep(self._solvers, key, solver, _SOLVERS_KEPT)
        return solver

    def ipopt(
        self,
        start: PrimalDual | np.ndarray,
        p: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        scale: np.ndarray,
        options: Mapping[str, Any],
    ) -> Outcome:
        """Run Ipopt: warm from a ``PrimalDual``, cold from an array of the variables.

        ``scale`` has a factor for each variable, each row and, last, the objective.
        """
        n, factors, f_scale = self.n, scale[:-1], scale[-1]
        settings = {**_DEFAULTS, **options}
        # CasADi makes this check itself. With it on, Ipopt crashes after a failed evaluation.
        settings.pop("check_derivatives_for_naninf", None)
        arguments = {}
        if isinstance(start, PrimalDual):
            settings = {**_WARM, **settings}
            settings["max_iter"] = min(int(options.get("max_iter", 3000)), _WARM_ITERATIONS)
            duals = start.multipliers * f_scale / factors
            arguments = {"lam_x0": duals[:n], "lam_g0": duals[n:]}
            start = start.values[:n]
        solver = self._solver(settings)
        low, high = lower * factors, upper * factors
        deadline = time.perf_counter() + settings.get("max_wall_time", math.inf)
        _deadline.set(deadline)
        try:
            answer = solver(
                x0=start * factors[:n],
                p=np.concatenate([p, 1 / factors[:n], scale[n:]]),
                lbx=low[:n],
                ubx=high[:n],
                lbg=low[n:],
                ubg=high[n:],
                **arguments,
            )
        except RuntimeError as error:
            raise _bad_options(error, options) from None
        statistics = solver.stats()
        status = statistics["return_status"]
        if status == "User_Requested_Stop" and time.perf_counter() > deadline:
            status = OUT_OF_TIME
        if status in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
            raise KeyboardInterrupt  # the only exception that CasADi lets through Ipopt
        values = np.concatenate([answer["x"].full().ravel(), answer["g"].full().ravel()])
        duals = np.concatenate([answer["lam_x"].full().ravel(), answer["lam_g"].full().ravel()])
        # At the end of a barrier method, the larger of a multiplier and its slack is the real one.
        sides = np.where(duals > high - values, 1, np.where(-duals > values - low, -1, 0))
        sides[lower == upper] = 1
        values /= factors
        np.clip(values[:n], lower[:n], upper[:n], out=values[:n])
        point = PrimalDual(
            values, duals * factors / f_scale, sides.astype(np.int8), float(answer["f"]) / f_scale
        )
        return Outcome(status, point, statistics.get("iter_count", 0))


_shared: ContextVar[dict[str, NLP] | None] = ContextVar("shared", default=None)


@contextmanager
def sharing(programmes: dict[str, NLP]) -> Iterator[None]:
    """Within this, clones of a model share one compiled programme, kept in ``programmes``."""
    token = _shared.set(programmes)
    try:
        yield
    finally:
        _shared.reset(token)


def compile_nlp(x: Any, p: Any, f: Any, g: Any) -> NLP:
    """Return the ``NLP`` for these graphs: a new one, unless an equal one is being shared."""
    programmes = _shared.get()
    if programmes is None:
        return NLP(x, p, f, g)
    function = ca.Function("programme", [x, p], [f, g])
    if function.find_functions():  # a call to the outside cannot be compared
        return NLP(x, p, f, g)
    key = function.serialize()
    if key not in programmes:
        programmes[key] = NLP(x, p, f, g)
    return programmes[key]


def typed_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Take options as the executable does: numbers may be text, and its AMPL ones do nothing."""
    typed = {name: x for name, x in options.items() if name not in _AMPL_OPTIONS}
    for name, given in typed.items():
        if isinstance(given, str) and re.fullmatch(r"[-+]?\.?\d[\d.]*([eE][-+]?\d+)?", given):
            typed[name] = int(given) if given.lstrip("-+").isdigit() else float(given)
    return typed


def seconds(options: dict[str, Any]) -> float:
    """Remove ``time_limit`` and ``max_wall_time`` from ``options``, and return the lesser."""
    limits = [
        not_negative(name, given)
        for name in ("time_limit", "max_wall_time")
        if (given := options.pop(name, None)) is not None
    ]
    return min(limits, default=math.inf)


def not_negative(name: str, given: Any) -> Any:
    """Return an option's value, or raise unless it is a number of zero or more."""
    if isinstance(given, bool) or not isinstance(given, Real) or not float(given) >= 0:
        raise ModelError(f"The option {name} must be a number of zero or more, not {given!r}.")
    return given


def _bad_options(error: RuntimeError, options: Mapping[str, Any]) -> ModelError:
    cause = str(error).strip().splitlines()[-1].split(": ", 1)[-1]
    given = {name: v for name, v in options.items() if name not in _DEFAULTS | _WARM}
    return ModelError(f"Ipopt could not start with the options {given}: {cause}")
