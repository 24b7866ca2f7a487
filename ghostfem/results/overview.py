"""A solution at a glance, for a notebook."""

from collections.abc import Mapping
from html import escape
from typing import Any

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.results.flow_columns import flow_rates
from ghostfem.results.readable import as_text
from ghostfem.results.round_off import charge_floor, cleaned, least_current, potential_floor
from ghostfem.results.sweep_columns import neutral_outfluxes
from ghostfem.results.voltammetry import has_voltammogram, read_off

_MOST_WALLS = 12


def overview(case: Case, summary: Mapping[str, Any], history: Mapping[str, Floats]) -> dict[str, str]:
    """The main facts by their names. The history may be empty."""
    domain = case.domain
    cells = "chosen cells" if domain.is_chosen else " × ".join(map(str, domain.counts)) + " cells"
    reached = (
        "the steady state" if case.time.steady else f"t = {summary['t']:g}{case.unit('s')} in {summary['steps']} steps"
    )
    facts = {
        "species": ", ".join(case.species) or "none",
        "domain": f"{domain.dimension}D, {domain.symmetry}, on {cells}",
        "reached": f"{reached}, in {summary['seconds']['total']:.2g} s",
    }
    if "error_estimate" in summary:
        facts["estimated error"] = f"{100 * summary['error_estimate']:.2g}%"
    if case.impedance:
        kind = "modulus" if case.impedance.wall else "impedance"
        facts[kind] = f"of '{case.impedance.target}', at {len(case.impedance.hertz)} frequencies"
    for wall in list(case.boundary)[: _MOST_WALLS * bool(history)]:
        if has_voltammogram(case, wall):
            facts |= {f"{name} at '{wall}'": text for name, text in read_off(case, history, wall).items()}
        facts[f"at '{wall}'"] = ", ".join(_last_values(case, summary, history, wall))
    return facts


def _last_values(case: Case, summary: Mapping[str, Any], history: Mapping[str, Floats], wall: str) -> list[str]:
    kinds = {
        "voltage": ("potential", potential_floor(case)),
        "circuit_current": ("current", least_current(case, history, summary, "circuit_current")),
        "charge": ("charge", charge_floor(case, history)),
    }
    found = [
        f"{column.replace('_', ' ')} {as_text(case, kind, cleaned(history[f'{column}:{wall}'], floor)[-1])}"
        for column, (kind, floor) in kinds.items()
        if f"{column}:{wall}" in history
    ]
    fluxes = neutral_outfluxes(case, history, wall)
    if wall in (rates := flow_rates(case, history)):
        found.append(f"flow rate {as_text(case, 'flow_rate', rates[wall][-1])}")
    return found + [f"outflux of '{name}' {as_text(case, 'outflux', flux[-1])}" for name, flux in fluxes.items()]


def as_html(summary: Mapping[str, Any], facts: Mapping[str, str]) -> str:
    rows = [*facts.items(), *(("warning", text) for text in summary["warnings"])]
    cells = "".join(
        f'<tr><th>{escape(name)}</th><td style="text-align: left">{escape(text)}</td></tr>' for name, text in rows
    )
    return f"<b>ghostfem solution, {escape(summary['status'])}</b><table>{cells}</table>"
