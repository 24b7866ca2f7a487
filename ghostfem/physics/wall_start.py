"""What the walls hold at the start: the stated amounts, or those in equilibrium with the initial liquid."""

from collections.abc import Callable

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.physics.wall_activity import WallEnergies, monolayers
from ghostfem.physics.wall_constants import stated_constants
from ghostfem.physics.wall_rows import Adlayer
from ghostfem.physics.walls import WallConditions

_OVERFULL = 1e-3  # so much more than the sites is a rounded number, and not a mistake
_TRACE = 1e-100
_WIDEST = 700.0  # of a logarithm
_BISECTIONS = 64
_MOST_PASSES = 2_000
_SETTLED = 1e-10
_REMEDY = 'give a number, or time.start = "steady"'


def fill_wall(case: Case, conditions: WallConditions, adlayer: Adlayer, densities: Floats) -> None:
    """Set the adlayer's rows of the initial densities, whose rows for the liquid are set."""
    given, key = adlayer.given, f"boundary.{adlayer.name}.species"
    for name, species in given.species.items():
        if not species.starts_in_equilibrium:
            field = case.field(f"{key}.{name}.initial")
            densities[adlayer.rows[name], adlayer.nodes] = field(adlayer.points, 0.0, non_negative=True)
    if given.sites:
        adsorbed = np.ix_([adlayer.rows[name] for name in given.adsorbates], adlayer.nodes)
        taken = densities[adsorbed].sum(axis=0) / given.sites
        if taken.max() > 1 + _OVERFULL:
            raise CaseError(f"their initial amounts add up to {taken.max():.4g} times the wall's sites", key)
        densities[adsorbed] /= np.maximum(taken, 1)
    adlayer.fill_free_sites(densities)
    if sought := [name for name, species in given.species.items() if species.starts_in_equilibrium]:
        if case.physics.activity:
            raise CaseError(f"is found for an ideal liquid only; {_REMEDY}", f"{key}.{sought[0]}.initial")
        _Equilibrium(case, conditions, adlayer, sought).fill(densities)


class _Equilibrium:
    """Each reversible reaction of the species that are sought gives    sum nu (ln a + U) = ln K.

    That is linear in the logarithms. One number is left, which the balance of the sites decides: the free ones, or,
    if no reaction frees a site, the amount with which these species fill them all.
    """

    def __init__(self, case: Case, conditions: WallConditions, adlayer: Adlayer, sought: list[str]) -> None:
        self._adlayer, self._key = adlayer, f"boundary.{adlayer.name}.species.{sought[0]}.initial"
        self._rows = rows = [adlayer.rows[name] for name in sought]
        self._energies = WallEnergies(case, conditions, adlayer)
        voltage = conditions.potential.values(adlayer.points, 0.0) if conditions.potential else 0.0
        gains, self._log_constants = [], []
        for label, conversion in conditions.reactions.items():
            if conversion.is_reversible and not conversion.losses.keys().isdisjoint(rows):
                given = adlayer.given.reactions[label]
                forward, backward = stated_constants(case, adlayer.name, given, conversion)
                if not (forward and backward) or (conversion.electrons and conditions.current):
                    raise CaseError(f"the reaction '{label}' has no known equilibrium; {_REMEDY}", self._key)
                standard = (given.standard_potential or 0.0) - adlayer.given.zero_charge_potential
                drive = conversion.electrons * (standard / case.physics.thermal_voltage - voltage)
                self._log_constants.append(np.log(forward / backward) + drive + np.zeros(len(adlayer.nodes)))
                gains.append(-conversion.as_row(max(adlayer.rows.values()) + 1))
        if not gains:
            raise CaseError("needs a reversible reaction of this species on the wall", self._key)
        self._gains = np.array(gains)
        own = self._gains[:, rows]
        self._inverse, rank = np.linalg.pinv(own), np.linalg.matrix_rank(own)
        of_free = np.zeros(len(own)) if adlayer.free is None else self._gains[:, adlayer.free]
        self._fills = bool(adlayer.given.sites) and rank == len(rows) - 1 and not own.sum(axis=1).any()
        if rank < len(rows) and not self._fills:
            raise CaseError(f"the wall's reactions do not decide this amount; {_REMEDY}", self._key)
        self._powers = np.ones(len(rows)) if self._fills else -self._inverse @ of_free

    def fill(self, densities: Floats) -> None:
        adlayer, rows, energies = self._adlayer, self._rows, self._energies
        own = densities[: self._gains.shape[1], adlayer.nodes]
        activities = own.copy()
        for row, monolayer in monolayers(adlayer).items():
            activities[row] = np.minimum(own[row] / monolayer, 1)
        logs = np.log(activities + _TRACE)
        logs[rows if adlayer.free is None else [*rows, adlayer.free]] = 0
        targets = np.array(self._log_constants) - self._gains @ logs
        room = None if adlayer.free is None else own[adlayer.free].copy()
        # Passes that each take this share of the change in Frumkin's energies converge, however strong those are.
        share = 1 / (1 + np.abs(energies.interactions).max() * (adlayer.given.sites or 0))
        rises = np.zeros_like(targets)
        for _ in range(_MOST_PASSES):
            self._solve(own, targets - rises, room)
            change = self._gains[:, energies.rows] @ energies.interactions @ own[energies.rows] - rises
            if np.abs(change).max() < _SETTLED:
                break
            rises += share * change
        logs = np.log(own + 1e-300)
        among = rows if adlayer.free is None or self._fills else [*rows, adlayer.free]
        if np.abs(self._gains[:, among] @ logs[among] + rises + change - targets).max() > 1e-6:
            raise CaseError(f"the wall's reactions have no equilibrium in common here; {_REMEDY}", self._key)
        densities[np.ix_(energies.rows, adlayer.nodes)] = own[energies.rows]

    def _solve(self, own: Floats, targets: Floats, room: Floats | None) -> None:
        base = self._inverse @ targets

        def amounts(level: Floats) -> Floats:
            return np.exp(np.minimum(base + np.outer(self._powers, level), _WIDEST))

        level = np.zeros(own.shape[1])
        if room is not None:
            level = _root(lambda level: amounts(level).sum(axis=0) + (not self._fills) * np.exp(level) - room, level)
            own[self._adlayer.free] = (not self._fills) * np.exp(level)
        own[self._rows] = amounts(level)


def _root(rising: Callable[[Floats], Floats], middle: Floats) -> Floats:
    for halving in range(1, _BISECTIONS):
        middle = middle - np.sign(rising(middle)) * _WIDEST / 2**halving
    return middle
