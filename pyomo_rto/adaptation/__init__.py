"""Stages that correct the model from the plant's readings."""

from pyomo_rto.adaptation.block import Modifiers  # type: ignore[attr-defined]
from pyomo_rto.adaptation.broyden import BroydenGradients
from pyomo_rto.adaptation.differences import FiniteDifferences
from pyomo_rto.adaptation.dual import DualGradients
from pyomo_rto.adaptation.gradients import GradientEstimator, LocalFit, Observation
from pyomo_rto.adaptation.isope import ISOPE
from pyomo_rto.adaptation.modifier import ModifierAdaptation
from pyomo_rto.adaptation.nested import NestedModifierAdaptation
from pyomo_rto.adaptation.regression import ResidualRegression
from pyomo_rto.adaptation.rels import RELS
from pyomo_rto.adaptation.transient import TransientGradients
from pyomo_rto.adaptation.two_step import TwoStep

__all__ = [
    "ISOPE",
    "RELS",
    "BroydenGradients",
    "DualGradients",
    "FiniteDifferences",
    "GradientEstimator",
    "LocalFit",
    "ModifierAdaptation",
    "Modifiers",
    "NestedModifierAdaptation",
    "Observation",
    "ResidualRegression",
    "TransientGradients",
    "TwoStep",
]
