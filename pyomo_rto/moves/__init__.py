"""Stages that shape the way to the target."""

from pyomo_rto.moves.block import Moderation  # type: ignore[attr-defined]
from pyomo_rto.moves.filter import InputFilter
from pyomo_rto.moves.moderation import MoveModeration

__all__ = ["InputFilter", "Moderation", "MoveModeration"]
