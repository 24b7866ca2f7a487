"""The six tableaux of Astuto (arXiv:2511.07964), with the corrections listed in docs/paper.md."""

from collections.abc import Mapping
from math import sqrt
from types import MappingProxyType

from ghostfem.case.tableau import Tableau

_G = 1 - 1 / sqrt(2)
_A5 = 0.24169426078821
_B5, _E5 = _A5 / 4, (1 - 2 * _A5) / 4  # what third order demands; the paper prints them rounded
_G6, _B62, _B63 = 0.43586652150845899942, 1.20849664917601007034, -0.64436317068446906975

# fmt: off
_ALL = (
    Tableau(  # IMEX-H(2,2,2)
        name="I1",
        explicit=((0, 0), (1, 0)),
        implicit=((1/2, 0), (0, 1/2)),
        weights=(1/2, 1/2),
    ),
    Tableau(  # IMEX-SA(2,2,2)
        name="I2",
        explicit=((0, 0), (1 / (2*_G), 0)),
        implicit=((_G, 0), (1 - _G, _G)),
        weights=(1 - _G, _G),
    ),
    Tableau(  # CK(3,3,2)
        name="I3",
        explicit=((0, 0, 0), (2/3, 0, 0), (1/4, 3/4, 0)),
        implicit=((0, 0, 0), (2/3 - _G, _G, 0), (1/4 + _G/2, 3/4 - 3*_G/2, _G)),
        weights=(1/4 + _G/2, 3/4 - 3*_G/2, _G),
    ),
    Tableau(  # IMEX-SSP2(3,3,2)
        name="I4",
        explicit=((0, 0, 0), (1/2, 0, 0), (1/2, 1/2, 0)),
        implicit=((1/4, 0, 0), (0, 1/4, 0), (1/3, 1/3, 1/3)),
        weights=(1/3, 1/3, 1/3),
    ),
    Tableau(  # IMEX-SSP3(4,3,3)
        name="I5",
        explicit=((0, 0, 0, 0), (0, 0, 0, 0), (0, 1, 0, 0), (0, 1/4, 1/4, 0)),
        implicit=((_A5, 0, 0, 0), (-_A5, _A5, 0, 0), (0, 1 - _A5, _A5, 0), (_B5, _E5, 1/2 - _A5 - _B5 - _E5, _A5)),
        weights=(0, 1/6, 1/6, 2/3),
    ),
    Tableau(  # SI-IMEX(4,4,3)
        name="I6",
        explicit=(
            (0, 0, 0, 0),
            (_G6, 0, 0, 0),
            (1.2438931894833644, -0.5259599287291349, 0, 0),
            (0.6304125581528727, 0.7865807401991475, -0.4169932983520201, 0),
        ),
        implicit=((_G6, 0, 0, 0), (0, _G6, 0, 0), (0, (1 - _G6) / 2, _G6, 0), (0, _B62, _B63, _G6)),
        weights=(0, _B62, _B63, _G6),
    ),
)
# fmt: on

TABLEAUX: Mapping[str, Tableau] = MappingProxyType({tableau.name: tableau for tableau in _ALL})
SCHEMES = ("positive", *TABLEAUX, "split")
