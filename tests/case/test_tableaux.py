import numpy as np
import pytest

import ghostfem as gf

# order, stiffly accurate, R(-infinity)
EXPECTED = {
    "I1": (2, False, -1),
    "I2": (2, True, 0),
    "I3": (2, True, 0),
    "I4": (2, True, 0),
    "I5": (3, False, 0),
    "I6": (3, True, 0),
}


@pytest.mark.parametrize("name", gf.TABLEAUX)
def test_order_conditions_hold_to_round_off(name):
    tableau, order = gf.TABLEAUX[name], EXPECTED[name][0]
    b, halves = np.array(tableau.weights), [np.array(tableau.explicit), np.array(tableau.implicit)]
    defects = [b.sum() - 1] + [b @ a.sum(1) - 1 / 2 for a in halves]
    for one in halves * (order > 2):
        for other in halves:
            defects += [b @ (one.sum(1) * other.sum(1)) - 1 / 3, b @ one @ other.sum(1) - 1 / 6]
    assert np.abs(defects).max() < 1e-13


@pytest.mark.parametrize("name", gf.TABLEAUX)
def test_reported_properties(name):
    tableau = gf.TABLEAUX[name]
    assert (tableau.order, tableau.stiffly_accurate, round(tableau.stiff_limit, 9)) == EXPECTED[name]
    assert tableau.a_stable


def test_a_users_tableau_is_described():
    euler = gf.Tableau(name="Euler", explicit=[[0]], implicit=[[1]], weights=[1])
    assert str(euler) == "Euler: 1 stage, order 1, L-stable, stiffly accurate, R(-inf) = 0"
    assert "not A-stable" in str(gf.Tableau(explicit=[[0]], implicit=[[0.25]], weights=[1]))


def test_the_printed_weights_of_i3_are_refused():
    g, good = 1 - 0.5**0.5, gf.TABLEAUX["I3"]
    with pytest.raises(gf.CaseError, match=r"weights: must sum to 1, not 0\.707"):
        gf.Tableau(explicit=good.explicit, implicit=good.implicit, weights=[1 / 4 - g / 2, 3 / 4 - 3 * g / 2, g])


@pytest.mark.parametrize(
    ("explicit", "implicit", "words"),
    [([[1]], [[1]], "on and above"), ([[0]], [[0]], "diagonal must be positive"), ([[0, 0]], [[1]], "1 x 1")],
)
def test_malformed_tableaux_are_refused(explicit, implicit, words):
    with pytest.raises(gf.CaseError, match=words):
        gf.Tableau(explicit=explicit, implicit=implicit, weights=[1])
