"""`python devsim_diode.py COLUMNS ROWS` sweeps the ionic diode in DEVSIM, and prints its currents and its time as JSON.

It runs in an environment of its own, without ghostfem. The ions are two carriers with Scharfetter-Gummel edge models.
It starts from Poisson-Boltzmann, extrapolates each guess from the last two voltages, and stops at an update of 1%.
Lengths are in nanometres, densities in units of the bulk's, and the potential in thermal volts.
"""

import json
import sys
import time

import devsim
import numpy as np

FARADAY = 96485.33212
THERMAL_VOLTAGE = 8.314462618 * 298.15 / FARADAY
PERMITTIVITY = 78.5 * 8.8541878188e-12
SALT = 10.0
IONS = {"cation": (1, 1.96), "anion": (-1, 2.03)}  # the valence, and D in 1e-9 m^2/s
WHERE = {"device": "diode", "region": "liquid"}
FIELDS = ("potential", *IONS)


def make_mesh(columns: int, rows: int) -> None:
    x, y = np.meshgrid(np.linspace(0, 200, columns + 1), np.linspace(0, 10, rows + 1))
    node = np.arange(x.size).reshape(x.shape)
    low, right, up, far = (part.ravel() for part in (node[:-1, :-1], node[:-1, 1:], node[1:, :-1], node[1:, 1:]))
    # An element is its kind (1 for an edge, 2 for a triangle), its group, and its nodes.
    elements = [np.column_stack([2 + 0 * low, 0 * low, low, other, far]).ravel() for other in (right, up)]
    for group, side in enumerate((node[:, 0], node[:, -1]), 1):
        elements.append(np.column_stack([1 + 0 * side[1:], group + 0 * side[1:], side[:-1], side[1:]]).ravel())
    devsim.create_gmsh_mesh(
        mesh="mesh",
        coordinates=np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]).ravel().tolist(),
        elements=np.concatenate(elements).tolist(),
        physical_names=["liquid", "left", "right"],
    )
    devsim.add_gmsh_region(mesh="mesh", gmsh_name="liquid", region="liquid", material="water")
    for name in ("left", "right"):
        devsim.add_gmsh_contact(mesh="mesh", gmsh_name=name, region="liquid", name=name, material="metal")
    devsim.finalize_mesh(mesh="mesh")
    devsim.create_device(mesh="mesh", device="diode")


def values_of(name: str) -> np.ndarray:
    return np.array(devsim.get_node_model_values(**WHERE, name=name))


def set_values(name: str, values: np.ndarray) -> None:
    devsim.set_node_values(**WHERE, name=name, values=values.tolist())


def hold(field: str, side: str, level: str, **currents: str) -> None:
    name = f"{field}_{side}"
    devsim.contact_node_model(device="diode", contact=side, name=name, equation=f"{field} - {level}")
    devsim.contact_node_model(device="diode", contact=side, name=f"{name}:{field}", equation="1")
    devsim.contact_equation(device="diode", contact=side, name=f"{field}_balance", node_model=name, **currents)


def state_poisson_boltzmann(rows: int) -> None:
    for name in (*FIELDS, "wall"):
        devsim.node_solution(**WHERE, name=name)
    for name in FIELDS:
        devsim.edge_from_node_model(**WHERE, node_model=name)
    x = values_of("x")
    sigma = 8e-3 * np.tanh((100 - x) / 2) * np.exp(-(((x - 100) / 70) ** 8))
    set_values("wall", (values_of("y") > 10 - 1e-9) * sigma / (FARADAY * SALT * 1e-9) / (5 / rows))

    epsilon = PERMITTIVITY * THERMAL_VOLTAGE / (FARADAY * SALT * 1e-18)
    for suffix, rise in (("", "(potential@n0 - potential@n1)"), (":potential@n0", "1"), (":potential@n1", "(-1)")):
        devsim.edge_model(**WHERE, name=f"field{suffix}", equation=f"{epsilon} * {rise} * EdgeInverseLength")
    devsim.node_model(**WHERE, name="boltzmann", equation="exp(potential) - exp(-potential) - wall")
    devsim.node_model(**WHERE, name="boltzmann:potential", equation="exp(potential) + exp(-potential)")
    devsim.equation(
        **WHERE, name="potential_balance", variable_name="potential", node_model="boltzmann", edge_model="field"
    )
    devsim.set_parameter(device="diode", name="bias", value=0.0)
    hold("potential", "left", "bias")
    hold("potential", "right", "0")


def state_transport() -> None:
    for suffix, charge in (("", "anion - cation - wall"), (":anion", "1"), (":cation", "-1")):
        devsim.node_model(**WHERE, name=f"charge{suffix}", equation=charge)
    devsim.equation(
        **WHERE, name="potential_balance", variable_name="potential", node_model="charge", edge_model="field"
    )
    devsim.edge_model(**WHERE, name="rise", equation="potential@n1 - potential@n0")
    devsim.edge_model(**WHERE, name="bern", equation="B(rise)")
    devsim.edge_model(**WHERE, name="slope", equation="dBdx(rise)")
    for ion, (valence, diffusivity) in IONS.items():
        set_values(ion, np.exp(-valence * values_of("potential")))
        start, end = ("bern", "(bern + rise)")[::valence]
        by_start, by_end = ("slope", "(slope + 1)")[::valence]
        by_rise = f"({by_start} * {ion}@n0 - {by_end} * {ion}@n1)"
        fluxes = {
            "": f"({start} * {ion}@n0 - {end} * {ion}@n1)",
            f":{ion}@n0": start,
            f":{ion}@n1": f"(-{end})",
            ":potential@n0": f"(-{by_rise})",
            ":potential@n1": by_rise,
        }
        for suffix, flux in fluxes.items():
            devsim.edge_model(
                **WHERE, name=f"{ion}_flux{suffix}", equation=f"{diffusivity} * EdgeInverseLength * {flux}"
            )
        devsim.equation(
            **WHERE, name=f"{ion}_balance", variable_name=ion, edge_model=f"{ion}_flux", variable_update="positive"
        )
        for side in ("left", "right"):
            hold(ion, side, "1", edge_current_model=f"{ion}_flux")


def solve() -> int:
    found = devsim.solve(type="dc", absolute_error=1e-2, relative_error=1e30, maximum_iterations=50, info=True)
    assert found["converged"]
    return len(found["iterations"])


def main(columns: int, rows: int) -> None:
    make_mesh(columns, rows)
    state_poisson_boltzmann(rows)
    began = time.process_time()
    iterations = solve()
    seconds = time.process_time() - began
    state_transport()

    currents = []
    earlier: list[dict[str, np.ndarray]] = []
    began = time.process_time()
    for voltage in np.linspace(0, 1, 11):
        devsim.set_parameter(device="diode", name="bias", value=voltage / THERMAL_VOLTAGE)
        if len(earlier) > 1:
            before, last = earlier[-2:]
            set_values("potential", 2 * last["potential"] - before["potential"])
            for ion in IONS:
                set_values(ion, last[ion] ** 2 / before[ion])
        iterations += solve()
        earlier.append({name: values_of(name) for name in FIELDS})
        flows = {
            ion: devsim.get_contact_current(device="diode", contact="left", equation=f"{ion}_balance") for ion in IONS
        }
        currents.append(FARADAY * SALT * 1e-9 * (flows["cation"] - flows["anion"]))
    seconds += time.process_time() - began
    print(
        json.dumps({"seconds": seconds, "iterations": iterations, "currents": currents, "version": devsim.__version__})
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
