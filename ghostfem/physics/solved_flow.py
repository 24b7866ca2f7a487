"""What a flow that is solved for does to the species. The flow itself is `Point.flow`, which `ghostfem.flow` finds."""

from collections.abc import Iterable, Iterator

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.errors import CaseError
from ghostfem.geometry.flows import net_outflow
from ghostfem.physics.drift import Drift
from ghostfem.physics.mobility import is_blocked
from ghostfem.physics.openings import Openings
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Point, Term


class SolvedFlow(Drift):
    """It carries them along the edges, and through the walls that let them flow out.

    Liquid that comes in through such a wall is as it is inside. If the wall has a concentration or a flux for some
    species, though, and no `outflow`, it brings none of the others.
    """

    is_flow = True

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._openings = Openings.of(problem)
        case = problem.case
        self._outlets = [problem.walls[name] for name in self._openings.names if problem.walls[name].outflow]
        self._one_way = {
            name for name, wall in case.boundary.items() if (wall.concentration or wall.flux) and not wall.outflow
        }
        for species in (species for species in range(problem.species) if is_blocked(problem, species)):
            raise CaseError(
                "is 0 in part of the liquid. What holds the species there would resist the flow, which is not modelled",
                problem.diffusivities[species].key,
            )
        if case.time.steady:
            self._check_supply()

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem)] if problem.case.physics.viscosity and problem.has_flow else []

    def _check_supply(self) -> None:
        problem, case = self._problem, self._problem.case
        is_inlet_clean = self._one_way or len(self._outlets) < len(self._openings.names)
        if not self._outlets or is_inlet_clean or case.reactions or any(w.reactions for w in case.boundary.values()):
            return
        for species, name in enumerate(case.species):
            if not problem.reservoirs_of(species):
                raise CaseError(
                    f"nothing says how much '{name}' the liquid brings, so there is no one steady state; give an open "
                    'side a concentration, which may be "initial"',
                    f"boundary.{self._outlets[0].name}.concentration",
                )

    def flows(self, at: Point, species: int) -> list[Floats]:
        all_edges = self._problem.geometry.edges
        if at.flow is None:
            return [np.zeros_like(edges.weights) for edges in all_edges]
        own = at.flow[min(species, len(at.flow) - 1)]
        return [edges.start(along) for edges, along in zip(all_edges, own, strict=True)]

    def residual(self, at: Point) -> Iterator[AtNodes]:
        problem = self._problem
        for species, name in enumerate(problem.case.species):
            outlets = [wall for wall in self._outlets if not self._has_condition(wall.name, name)]
            if not outlets:
                continue
            leaving = self._openings.leaving(-net_outflow(problem.geometry, self.flows(at, species)), at.t)
            for wall in outlets:
                flow, nodes = leaving[wall.name] * (at.flow is not None), wall.wall.nodes
                flow = np.maximum(flow, 0) if wall.name in self._one_way else flow
                yield AtNodes({species: 1}, flow * at.fields[species, nodes], {species: flow}, nodes, wall.index)

    def _has_condition(self, wall: str, species: str) -> bool:
        """A stated flux is the whole flux, unless the wall has `outflow` too."""
        given = self._problem.case.boundary[wall]
        return species in given.concentration or (species in given.flux and not given.outflow)

    def warnings(self) -> list[str]:
        problem, found = self._problem, []
        stated = self._openings.stated(0.0 if problem.case.time.steady else 0.382 * problem.case.time.final)
        for name, flow in stated.items():
            holds_back = not all(self._has_condition(name, species) for species in problem.case.species)
            if holds_back and not problem.walls[name].outflow and flow.max() > 1e-3 * np.abs(flow).max():
                found.append(
                    f"Liquid leaves through '{name}', which holds back the species that it has no concentration for, "
                    "as a filter would. To let them leave, give it outflow = true. To move a particle through the "
                    "liquid, hold it still and give the sides the opposite velocity."
                )
        if problem.fixed_charge(0.0).any():
            found.append(
                "The liquid flows freely through the fixed charge, though a membrane or a gel that holds it would "
                "resist. Make that part a solid, or leave out physics.viscosity."
            )
        return found
