"""A solution at a glance, for a notebook."""

from collections.abc import Mapping
from html import escape
from typing import Any

from ghostfem.case.model import Case

_MOST_WALLS = 12


def overview(case: Case, summary: Mapping[str, Any], last_row: Mapping[str, float]) -> dict[str, str]:
    """The main facts by their names. `last_row` is that of the history."""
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
        facts["impedance"] = f"of '{case.impedance.electrode}', at {len(case.impedance.hertz)} frequencies"
    kinds = {
        "voltage": case.unit("V"),
        "circuit_current": case.unit("A", integral=True),
        "charge": case.unit("C", integral=True),
    }
    for wall in list(case.boundary)[: _MOST_WALLS * bool(last_row)]:
        known = [kind for kind in kinds if f"{kind}:{wall}" in last_row]
        facts[f"at '{wall}'"] = ", ".join(
            f"{kind.replace('_', ' ')} {last_row[f'{kind}:{wall}']:.5g}{kinds[kind]}" for kind in known
        )
    return facts


def as_html(summary: Mapping[str, Any], facts: Mapping[str, str]) -> str:
    rows = [*facts.items(), *(("warning", text) for text in summary["warnings"])]
    cells = "".join(
        f'<tr><th>{escape(name)}</th><td style="text-align: left">{escape(text)}</td></tr>' for name, text in rows
    )
    return f"<b>ghostfem solution, {escape(summary['status'])}</b><table>{cells}</table>"
