"""All that one step hands to the next."""

from dataclasses import dataclass

from ghostfem.arrays import Floats


@dataclass(frozen=True, eq=False)
class State:
    """No solver keeps anything else between steps, so a run resumed from this repeats an unbroken one exactly."""

    fields: Floats  # (species + 1, rows, columns): the densities, then the potential in any gauge
    rates: Floats  # their time derivatives, roughly, for the next first guess
    dt: float  # of the step that ended here; 0 at the start
    inflow: Floats  # the inflow table, averaged over that step
    supplied: Floats  # for each species, the time integral of its inflows
    turnover: Floats  # and that of their sizes
    excursion: Floats  # for each species, the furthest that it has been from its initial mean
    hard_steps: int = 0  # how many more steps skip multigrid, because it has just stalled

    @property
    def densities(self) -> Floats:
        return self.fields[:-1]

    @property
    def potential(self) -> Floats:
        return self.fields[-1]
