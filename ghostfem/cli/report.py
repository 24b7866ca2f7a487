"""What `ghostfem run` prints of a finished run's results."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ghostfem.case.files import load_case
from ghostfem.case.model import Case


def print_results(folder: Path, summary: Mapping[str, Any]) -> None:
    """The grid if it was chosen, and each wall's last charge and current."""
    from ghostfem.results.reader import last_history_row
    from ghostfem.results.writer import CASE

    case = load_case(folder / CASE)
    if "error_estimate" in summary:
        grid = "Chose" if "grids_tried" in summary else "Used"
        print(
            f"{grid} {' x '.join(map(str, case.domain.counts))} cells. The estimated error is "
            f"{100 * summary['error_estimate']:.2g}%, for a tolerance of {100 * (case.domain.tolerance or 0):.2g}%."
        )
    row = last_history_row(folder) if case.boundary else {}
    for wall in case.boundary:
        _print_wall(case, wall, row, summary)


def _print_wall(case: Case, wall: str, row: Mapping[str, float], summary: Mapping[str, Any]) -> None:
    def measured(kind: str, unit: str) -> str:
        error = summary.get("errors", {}).get(kind)
        value = row[f"{kind}:{wall}"]
        return f"{value:.5g}{f' +/- {error:.1g}' if error and value else ''}{unit}"

    charge = measured("charge", case.unit("C", integral=True))
    current = measured("current", case.unit("A", integral=True))
    print(f"At '{wall}': charge {charge}, ion current out of the liquid {current}.")
    given = case.boundary[wall]
    if f"voltage:{wall}" in row and (given.reactions or given.circuit_current is not None or given.resistance):
        fed = measured("circuit_current", case.unit("A", integral=True))
        print(f"  The circuit feeds it {fed} (anodic is positive), at {measured('voltage', case.unit('V'))}.")
    if wall in case.thin_walls:
        value = "has no finite value" if math.isnan(row[f"zeta:{wall}"]) else f"is {measured('zeta', case.unit('V'))}"
        print(f"  Its double layer is thin, and its zeta potential {value}. Fields and probes lie outside that layer.")
    elif "grids_tried" in summary and case.boundary[wall].double_layer == "resolved":
        print("  Its double layer is resolved.")
