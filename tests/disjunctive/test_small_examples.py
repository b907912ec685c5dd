"""The sequences of the two small examples of Serralunga et al. (2014), worked out by hand."""

import pytest

import pyomo_rto as rto
from pyomo_rto.models import two_traps


def run(model, cycles, *, move=None, **limits):
    plant = rto.SimulatedPlant(two_traps.process(model))
    history = rto.Loop(two_traps.process(model, **limits), plant, move=move).run(cycles + 1)
    return [record.readings["x"] for record in history][1:], history


@pytest.mark.parametrize(
    ("move", "expected"),
    [
        (None, [5, 5]),
        (rto.MovePenalty(step=1), [9, 10, 10]),
        (rto.MovePenalty(step=1, waive=True), [5, 5]),
        (rto.MovePenalty(0.3), [8.5833, 9.1667, 9.75, 10, 10]),
        (rto.MovePenalty(0.3, switching_cost=1.9, waive=True), [5, 5]),
        (rto.MovePenalty(0.3, switching_cost=2.59, waive=["tariff"]), [5, 5]),
        (rto.MovePenalty(0.3, switching_cost=2.61, waive=True), [8.5833, 9.1667, 9.75, 10]),
        (rto.MovePenalty(0.3, switching_cost={"tariff": 3}, waive=True), [8.5833, 9.1667, 9.75]),
        (rto.InputFilter(0.6, cross_within=0), [6.2, 5.48, 5.192, 5.0768]),
        (rto.InputFilter(0.6, cross_within=1), [6.2, 5.48, 5, 5]),
        (rto.InputFilter(0.6), [6.2, 5.48, 5, 5]),
    ],
    ids=repr,
)
def test_fixed_cost(move, expected):
    points, _ = run(two_traps.fixed_cost(), len(expected), move=move)
    assert points == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("ratio", "expected"), [(10, [7, 4.5, 4.3, 4.18, 4.108]), (3, [4.5, 4.3, 4.18])]
)
def test_the_filter_misses_the_forbidden_band(ratio, expected):
    move = rto.InputFilter(0.4, max_ratio=ratio)
    points, _ = run(two_traps.forbidden_band(), len(expected), move=move)
    assert points == pytest.approx(expected, abs=1e-3)


class PlainFilter:
    """The filter of eq. 27, which alone would give 6.4, 5.44, 4.864 and 4.5184."""

    def shape(self, cycle, setpoints):
        return {"x": cycle.inputs["x"] + 0.4 * (setpoints["x"] - cycle.inputs["x"])}


def test_a_stage_that_knows_nothing_of_modes_is_kept_out_of_the_band():
    points, history = run(two_traps.forbidden_band(), 3, move=PlainFilter())
    assert points == pytest.approx([4.5, 4.3, 4.18], abs=1e-4)
    assert "forbidden" in history[0].reason


def test_a_step_limit_slows_the_way_to_the_better_term():
    points, history = run(two_traps.fixed_cost(), 4, max_step=1)
    assert points == pytest.approx([7, 6, 5, 5], abs=1e-6)
    assert list(history.to_frame()["mode.tariff"]) == ["charged"] * 3 + ["free"] * 2


def test_a_gap_wider_than_the_step_is_reported():
    points, history = run(two_traps.forbidden_band(), 3, max_step=0.6)
    assert points == pytest.approx([7.4, 7, 7], abs=1e-6)
    assert history[-1].status == "held"
    assert "a step limit puts the better mode 'low' out of reach" in history[-1].reason


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({"max_step": 0.6, "max_jump": 2.6}, [7.4, 7, 4.4, 4]),
        ({"max_step": 0.6, "max_jump": 5}, [4, 4]),
        ({"max_step": 2.5}, [7, 4.5, 4]),
        ({"max_jump": 2.5}, [7, 4.5, 4]),
    ],
)
def test_a_change_of_mode_may_jump(limits, expected):
    points, _ = run(two_traps.forbidden_band(), len(expected), **limits)
    assert points == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rto.MovePenalty(-1),
        lambda: rto.MovePenalty(step=0),
        lambda: rto.MovePenalty({"y": 1}),
        lambda: rto.MovePenalty(switching_cost={"tarif": 1}),
        lambda: rto.MovePenalty(waive=["nothing"]),
        lambda: rto.InputFilter(0.5, max_ratio=0.5),
        lambda: rto.InputFilter(0.5, cross_within=float("nan")),
        lambda: rto.InputFilter(0.5, cross_within={"tarif": 1}),
    ],
)
def test_wrong_options_are_refused(make):
    with pytest.raises(rto.ModelError):
        run(two_traps.fixed_cost(), 1, move=make())
