"""Small cases in three dimensions with each effect that ranks can share, and a program that runs them under mpiexec."""

import sys
from pathlib import Path

import numpy as np
from exact import debye_length, in_water, reservoir
from scipy import ndimage

import ghostfem as gf

BALL = {"shape": "sphere", "center": [0.45, 0.5, 0.52], "radius": 0.27}
ENDS = {"left": {"concentration": {"A": 1}}, "right": {"concentration": {"A": 0}}}


def rock(folder, voxels=20, share=0.6):
    """Rough, with sealed pores, dead ends and walls of one voxel."""
    noise = ndimage.gaussian_filter(np.random.default_rng(3).random((voxels,) * 3), 1.3)
    np.save(folder / "rock.npy", noise < np.quantile(noise, share))
    return {"shape": "image", "file": folder / "rock.npy", "labels": [1]}


def cube(holes, species, boundary, time=None, *, cells=12, physics=None, **more):
    species = {name: {"valence": 0, "diffusivity": 1} | keys for name, keys in species.items()}
    return gf.Case(
        domain={"cells": [cells] * 3, "holes": holes} | more.pop("domain", {}),
        physics=physics or {"temperature": 300, "migration": False},
        species=species,
        boundary=boundary,
        time=time or {"end": "steady"},
        **more,
    )


def salt(holes, boundary, time=None, epsilon=0.02, **more):
    ions = {"P": {"valence": 1, "initial": 1}, "N": {"valence": -1, "diffusivity": 1.5, "initial": 1}}
    return cube(holes, ions, boundary, time, physics={"epsilon": epsilon}, **more)


def bath(potential):
    return {"potential": potential, "concentration": "initial"}


def diffusion(folder):
    return cube({"rock": rock(folder)}, {"A": {"initial": 0.5}}, ENDS, cells=20)


def charged_rock(folder):
    walls = {"left": reservoir(10) | {"potential": 0.05}, "right": reservoir(10), "rock": {"surface_charge": -5e-3}}
    box = dict.fromkeys("xyz", (0, 8 * debye_length(10)))
    return in_water(box | {"cells": [16] * 3, "holes": {"rock": rock(folder, 16)}}, 10, walls)


def charging(folder):
    """A cut electrode in the upper slab alone, against a bath that only the first has."""
    ball = BALL | {"center": [0.5, 0.45, 0.78], "radius": 0.17}
    walls = {"front": bath(0), "ball": {"potential": "sin(20 * t)", "stern_length": 0.05}}
    output = {"times": [0.004], "probes": [[0.1, 0.2, 0.5], [0.8, 0.8, 0.9]]}
    return salt({"ball": ball}, walls, {"end": 0.008, "step": 0.002}, output=output)


def closed_cell(folder):
    """Nothing fixes the potential, and the initial values jump at the wall."""
    case = salt({"ball": BALL}, {"ball": {"surface_charge": "0.02 * (z - 0.52)"}}, {"end": 0.01, "step": 0.005})
    shell = "1 + z * ((x - 0.45)**2 + (y - 0.5)**2 + (z - 0.52)**2 > 0.27**2)"
    return case.with_changes({"species.P.initial": shell, "species.N.initial": shell})


def reactions(folder):
    """In the liquid and on a cut wall, with a source, a stated flux and an energy, on a graded grid."""
    species = {"A": {"initial": 1}, "B": {"initial": 0, "energy": "z"}, "C": {"initial": 0, "source": "x * z"}}
    walls = {
        "front": {"concentration": {"A": 1, "B": 0, "C": 0}},
        "left": {"flux": {"C": "0.2 * z"}},
        "ball": {"reactions": {"uptake": {"equation": "B -> C", "rate_constant": 3}}},
    }
    pairing = {"pairing": {"equation": "2 A <=> B", "forward": 8, "backward": 1}}
    return cube({"ball": BALL}, species, walls, reactions=pairing, domain={"grading": {"front": 0.03}})


def electrode(folder):
    """A reaction behind a resolved layer, through a resistance."""
    plating = {"equation": "P + e- <=> M", "rate_constant": 1, "standard_potential": 0}
    walls = {"left": bath(0), "ball": {"potential": -1, "stern_length": 0.1, "resistance": 0.2}}
    case = salt({"ball": BALL}, walls)
    metal = {"valence": 0, "diffusivity": 1, "initial": 1}
    return case.with_changes({"species.M": metal, "boundary.ball.reactions": {"plating": plating}})


def steep(folder):
    """The drift along z is limited, and a cut reservoir's level varies."""
    walls = {"back": bath(0), "front": bath(40), "ball": {"concentration": {"P": "1 + z", "N": "1 + z"}}}
    return salt({"ball": BALL}, walls, epsilon=1, domain={"cells": [8, 8, 32]})


def dry_slab(folder):
    """The first of two ranks has no liquid. The capacitor's current is set."""
    floor = {"shape": "box", "x": [0, 1], "y": [0, 1], "z": [0, 0.55]}
    couple = {"equation": "A + e- <=> B", "rate_constant": 5, "standard_potential": 0}
    species = {"A": {"valence": 1, "initial": 1}, "B": {"initial": 1}}
    walls = {
        "back": {"concentration": "initial"},
        "floor": {"circuit_current": 3e4, "stern_capacitance": 4, "reactions": {"couple": couple}},
    }
    return cube({"floor": floor}, species, walls, {"end": 0.02, "step": 0.01}, output={"probes": [[0.5, 0.5, 0.7]]})


def permeable(folder):
    """Water through the rock along z, beside a mirror."""
    box = dict.fromkeys("xyz", (0, 1e-5))
    return gf.Case(
        domain=box | {"cells": [16] * 3, "holes": {"rock": rock(folder, 16, 0.5)}},
        physics={"viscosity": 1e-3},
        boundary={"back": {"pressure": 3}, "front": {"pressure": 1}, "left": {"slip_length": "free"}},
        time={"end": "steady"},
    )


CASES = {
    make.__name__: make
    for make in (diffusion, charged_rock, charging, closed_cell, reactions, electrode, steep, dry_slab, permeable)
}

if __name__ == "__main__":
    from ghostfem.mpi import MpiRanks, mpi_world
    from ghostfem.runs.on_ranks import run_on_ranks

    for path in map(Path, sys.argv[2:]):
        run_on_ranks(
            gf.load_case(path / "case.toml"),
            path.parent / f"{path.name}-{sys.argv[1]}",
            MpiRanks(mpi_world(even_of_one=True)),
            force=True,
        )
