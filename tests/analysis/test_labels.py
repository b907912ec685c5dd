import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_rto as rto

EYE = np.eye(2)
BACKWARDS = pd.DataFrame(np.diag([1.0, 100.0]), ["b", "a"], ["b", "a"])
A, B = (rto.UncertainOptimum([x, 0], EYE, EYE, names=["a", "b"]) for x in (0, 4))


@pytest.mark.parametrize(
    ("center", "names"), [([1, 2], ["a", "b"]), (pd.Series({"a": 1, "b": 2}), None)]
)
def test_frames_are_matched_by_label(center, names):
    optimum = rto.UncertainOptimum(center, BACKWARDS, BACKWARDS, names=names)
    assert optimum.names == ["a", "b"]
    assert optimum.covariance.diagonal().tolist() == optimum.hessian.diagonal().tolist() == [100, 1]


def test_sensitivities_are_matched_to_the_parameters_by_label():
    slopes = pd.DataFrame([[1.0, 0.0], [0.0, 2.0]], ["u", "v"], ["a", "b"])
    optimum = rto.UncertainOptimum.from_sensitivity([0, 0], slopes, BACKWARDS, EYE)
    assert optimum.covariance.diagonal() == pytest.approx([100, 4])


@pytest.mark.parametrize("upper", [{"a": 1}, pd.Series({"b": 9, "a": 1}), [1, sys.float_info.max]])
def test_bounds_by_label_and_endless_ones(upper):
    assert rto.overlap(A, B, -sys.float_info.max, upper).c == pytest.approx(1)


def test_labels_that_do_not_match_are_refused():
    with pytest.raises(rto.DataError, match="covariance has the tags"):
        rto.UncertainOptimum([0, 0], BACKWARDS, EYE, names=["a", "c"])
    with pytest.raises(rto.DataError, match="upper names no input 'c'"):
        rto.overlap(A, B, upper={"c": 1})


def test_moderation_matches_a_covariance_by_label():
    m = pyo.ConcreteModel()
    m.u = pyo.Var(["a", "b"], bounds=(0, 50), initialize={"a": 20, "b": 0})
    m.moderation = rto.blocks.Moderation(inputs=dict(m.u.items()), objective=m.u["a"], theta=1)
    m.moderation.aim(
        current={"a": 0, "b": 0}, optimum={"a": 20, "b": 0}, best=0, covariance=BACKWARDS, ucl=1
    )
    assert pyo.value(m.moderation.significance.body) == pytest.approx(20**2 / 100)
