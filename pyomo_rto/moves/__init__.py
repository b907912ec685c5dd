"""Stages that shape the way to the target."""

from pyomo_rto.moves.filter import InputFilter

__all__ = ["InputFilter"]
