"""The README's voltammogram in three other simulators. It runs in their environment, and prints one line of JSON.

The argument is the rate at which the product decays, in 1/s. Each has about the coarsest settings that keep the whole
curve within 1%, and returns times and currents in A/m^2.
"""

import json
import sys
import time

import numpy as np

FARADAY, TEMPERATURE, THERMAL_VOLTAGE = 96485.33212, 298.15, 0.0256925791
DIFFUSIVITY, RATE_CONSTANT, VERTEX, SCAN_RATE, END = 1e-9, 1e-4, 0.25, 0.1, 10.0
Curve = tuple[np.ndarray, np.ndarray]


def with_pybamm(decay: float) -> Curve:
    """Finite volumes and IDA, built and solved. Lengths are in 0.1 mm, and the flux in 1e-5 mol/(m^2 s)."""
    import pybamm

    model = pybamm.BaseModel()
    ox, red = pybamm.Variable("Ox", domain="liquid"), pybamm.Variable("Red", domain="liquid")
    flux = pybamm.Variable("flux")
    eta = (abs(SCAN_RATE * pybamm.t - 2 * VERTEX) - VERTEX) / THERMAL_VOLTAGE
    model.rhs = {ox: 0.1 * pybamm.div(pybamm.grad(ox)), red: 0.1 * pybamm.div(pybamm.grad(red)) - decay * red}
    reduced = pybamm.exp(-eta / 2) * pybamm.boundary_value(ox, "left")
    oxidised = pybamm.exp(eta / 2) * pybamm.boundary_value(red, "left")
    model.algebraic = {flux: flux - RATE_CONSTANT / 1e-5 * (reduced - oxidised)}
    model.boundary_conditions = {
        ox: {"left": (flux, "Neumann"), "right": (0, "Neumann")},
        red: {"left": (-flux, "Neumann"), "right": (0, "Neumann")},
    }
    model.initial_conditions = {ox: pybamm.Scalar(1), red: pybamm.Scalar(0), flux: pybamm.Scalar(0)}
    model.variables = {"flux": flux}
    x = pybamm.SpatialVariable("x", domain=["liquid"], coord_sys="cartesian")
    box = {"liquid": {x: {"min": pybamm.Scalar(0), "max": pybamm.Scalar(5)}}}
    graded = pybamm.MeshGenerator(pybamm.Exponential1DSubMesh, {"side": "left", "stretch": 5.0})
    mesh = pybamm.Mesh(box, {"liquid": graded}, {x: 45})
    pybamm.Discretisation(mesh, {"liquid": pybamm.FiniteVolume()}).process_model(model)
    solver = pybamm.IDAKLUSolver(rtol=1e-4, atol=1e-4)
    solution = solver.solve(model, np.array([0, END / 2, END]), t_interp=np.linspace(0, END, 1001))
    return solution.t, -FARADAY * 1e-5 * solution["flux"].entries


def with_cvsim(decay: float) -> Curve:
    """Semi-integration in steps of 4 mV, on a disc of radius 1 mm. It wants the decay in one step."""
    from cvsim.mechanisms import E_q, E_qC

    dt = 4e-3 / SCAN_RATE
    constants = (VERTEX, -VERTEX, 0.0, SCAN_RATE, 1.0, 1e4 * DIFFUSIVITY, 1e4 * DIFFUSIVITY, 0.5, 100 * RATE_CONSTANT)
    settings = {"step_size": 4.0, "disk_radius": 1.0, "temperature": TEMPERATURE}
    mechanism = E_qC(*constants, decay * dt, 1e-9, **settings) if decay else E_q(*constants, **settings)
    currents = mechanism.simulate()[1] / (np.pi * 1e-6)
    return dt * np.arange(1, len(currents) + 1), currents


def with_electrokitty(decay: float) -> Curve:
    """Implicit finite differences in C++."""
    from electrokitty import ElectroKitty

    model = ElectroKitty("E(1): a = b" + "\nC: b > c" * bool(decay))
    model.V_potential(VERTEX, -VERTEX, SCAN_RATE, 0, 0, 401)
    count = 2 + bool(decay)
    kinetics = [[0.5, RATE_CONSTANT, 0.0], *[[decay]] * bool(decay)]
    initial = [[], [1.0] + [0.0] * (count - 1)]
    cell, grid = [TEMPERATURE, 0.0, 0.0, 1.0], [4e-3, 10, 1e-5, 0.0]
    model.create_simulation(kinetics, cell, [DIFFUSIVITY] * count, [], grid, initial)
    currents = np.asarray(model.simulate()[1])
    return np.linspace(0, END, len(currents)), currents


if __name__ == "__main__":
    found = {}
    for name, simulate in (("PyBaMM", with_pybamm), ("cvsim", with_cvsim), ("ElectroKitty", with_electrokitty)):
        seconds = []
        for _ in range(8):
            began = time.process_time()
            times, currents = simulate(float(sys.argv[1]))
            seconds.append(time.process_time() - began)
        found[name] = {"seconds": min(seconds), "times": times.tolist(), "currents": currents.tolist()}
    print(json.dumps(found))
