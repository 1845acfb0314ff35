"""Bounds, powers and atoms: which are chosen, and that members keep them."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import dqmc
from dqmc.apps.paired.bounds import BoundsTransform, bounds_of, channel_values, check_transform

Z = np.random.default_rng(0).normal(size=(300, 1, 6, 7))
RAIN = 9 * np.maximum(Z - 0.3, 0) ** 2


def chosen(values, units=None, **stated):
    return bounds_of("v", channel_values(lambda: values.astype("float32"))[0], units, stated)


@pytest.mark.parametrize(
    ("values", "units", "expected"),
    [
        (RAIN, "mm", "at least 0 (an atom), modelled to the power 0.5"),
        (RAIN / 86400, "kg m-2 s-1", "at least 0 (an atom), modelled to the power 0.5"),
        (RAIN.round(1) - 1e-6, "mm", "at least 0 (an atom), modelled to the power 0.5"),
        *((RAIN.round(2) + dry, "mm", "at least 0 (an atom), modelled to the power 0.5") for dry in (-0.001, 0.01)),
        (80 + 5 * Z.clip(-3.5, 3.5), "mm", "no bounds"),
        (285 + 10 * np.sin(np.arange(300.0))[:, None, None, None] + 0.01 * Z, "K", "no bounds"),
        (np.where(np.arange(7) < 3, 0, np.maximum(275 + 4 * Z, 271.35)), "K", "no bounds"),
        (np.hypot(Z, Z[::-1]), "m s-1", "at least 0"),
        ((60 + 45 * Z).clip(0, 100), "%", "at least 0 (an atom), at most 100 (an atom)"),
        (1 / (1 + np.exp(-2 * Z)), None, "at least 0, at most 1"),
        (np.maximum(275 + 4 * Z, 271.35), "K", "at least 271.35 (an atom)"),
        (-RAIN, "W m-2", "at most 0 (an atom)"),
        (285 + 4 * Z, "K", "no bounds"),
        (20 + 4 * Z, "degC", "no bounds"),
        ((5 * Z).round(), "m s-1", "no bounds"),
        (np.where(np.arange(7) < 3, 0, 1e5 + 900 * Z), "Pa", "at least 0"),
        (0 * Z + 3, None, "no bounds"),
    ],
)
def test_what_the_data_shows(values, units, expected):
    assert str(chosen(values, units)) == expected


@given(
    st.sampled_from([RAIN, RAIN.round(), (60 + 45 * Z).clip(0, 100), np.abs(Z), -RAIN]),
    st.floats(-0.7, 2),
    st.floats(-0.7, 2),
)
def test_data_comes_back_and_any_free_value_keeps_the_bounds_in_order(values, lower, upper):
    bounds, x = chosen(values), torch.tensor(values)
    transform = BoundsTransform([vars(bounds)])
    np.testing.assert_allclose(
        transform.to_bounded(transform.to_free(x)), x, rtol=1e-6, atol=1.01 * bounds.rounding + 1e-12
    )
    shifts = {"lower_shift": lower * bounds.lower_gap, "upper_shift": upper * bounds.upper_gap}
    free = torch.linspace(-300, 300, 6001).view(-1, 1, 1, 1)
    members = BoundsTransform([vars(bounds) | shifts]).to_bounded(free).flatten()
    assert values.min() - 0.01 <= members.min() or bounds.lower is None
    assert members.max() <= values.max() or bounds.upper is None
    assert (members.diff() >= 0).all() or not (bounds.lower_gap or bounds.upper_gap)


def test_members_are_rounded_to_an_atom_as_the_gauge_rounds():
    transform = BoundsTransform([vars(chosen(RAIN.round(1)))])
    members = transform.to_bounded(torch.tensor([0.04, 0.06, torch.nan]).sqrt().view(3, 1, 1, 1))
    assert members.flatten().tolist() == pytest.approx([0, 0.06, np.nan], nan_ok=True)


@pytest.mark.parametrize("dry", [-0.001, 0.001, 0.01])
def test_dry_days_stay_dry_wherever_packing_puts_them_and_strays_are_clipped(dry):
    values = RAIN.round(2) + dry
    values[0, 0, 0, 0] = -0.5
    with pytest.warns(dqmc.DqmcWarning, match="Training clips the rest"):
        transform = BoundsTransform([vars(chosen(values))])
    back = transform.to_bounded(transform.to_free(torch.tensor(values)) + 0.1)
    assert ((back == 0).numpy() == (values <= dry)).all()


def test_what_is_stated_counts_or_is_refused():
    assert str(chosen(RAIN, power=0.25)) == "at least 0 (an atom), modelled to the power 0.25"
    assert str(chosen(RAIN, lower=None)) == "no bounds"
    for stated, message in [({"lower": 1}, "do not hold"), ({"lower": None, "power": 0.5}, "needs a lower bound")]:
        with pytest.raises(dqmc.DqmcError, match=message):
            chosen(RAIN, **stated)
    for transform in ("log", {"pr": {"floor": 0}}, {"pr": {"power": 2}}, {"pr": {"lower": "zero"}}):
        with pytest.raises(dqmc.DqmcError, match=r"task\.transform"):
            check_transform(transform)
