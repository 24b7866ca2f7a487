"""The names of the vector fields and the coverages. Underscores set them apart from a species of the same name."""

from ghostfem.case.model import Case


def flux_name(case: Case, species: str) -> str:
    return _beside_species(case, "flux", [f":{name}" for name in case.species]) + f":{species}"


def current_density_name(case: Case) -> str:
    return _beside_species(case, "current_density", [""])


def velocity_name(case: Case) -> str:
    return _beside_species(case, "velocity", [""])


def pressure_name(case: Case) -> str:
    return _beside_species(case, "pressure", [""])


def coverage_name(case: Case, wall: str, species: str) -> str:
    return _beside_species(case, "coverage", [f":{wall}:{species}"]) + f":{wall}:{species}"


def _beside_species(case: Case, stem: str, endings: list[str]) -> str:
    while any(stem + ending in case.species for ending in endings):
        stem += "_"
    return stem
