"""A small version of each study, with its numbers."""

import csv
import subprocess
import sys
from pathlib import Path

import pytest
from exact import salt

import ghostfem as gf
from ghostfem import studies
from ghostfem.studies.crosscheck import find_mpiexec
from ghostfem.studies.experiments import behind_a_diagonal, condition_numbers

CASE = salt("1 + 0.5 * cos(pi * x)", epsilon=1e-9, cells=8, scheme="I2")
SMALL = ("--set", "domain.cells=[16, 16]", "--set", "method.scheme=I2", "--quick", "--out", "out")


def rows_of(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow_unless(solver=["ghostfem"])
@pytest.mark.parametrize("solver", ["ghostfem", pytest.param("fenicsx", marks=pytest.mark.reference)])
def test_each_study_measures_its_order(solver):
    in_time = studies.time_order(CASE, steps=(5, 10, 20), solver=solver)
    in_space = studies.space_order(CASE.with_changes({"time.step": 0.01}), scales=(1, 2, 4), solver=solver)
    for table in (in_time, in_space):
        assert table.column("order") == [None, pytest.approx(2, abs=0.15), None]
        assert table.rows[1]["difference"] < 1e-3
    limit = studies.ap_limit(CASE, solver=solver)
    assert limit.column("epsilon") == pytest.approx([1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12], abs=0)
    assert limit.column("order")[2:4] == pytest.approx([1, 1], abs=0.02)
    assert limit.rows[-1]["difference"] < 1e-9


def test_the_limit_of_a_dimensional_case_varies_the_permittivity():
    table = studies.ap_limit(gf.load_case("liquid-junction", {"domain.cells": [40, 1], "time.end": 100}))
    assert table.column("order")[3] == pytest.approx(1, abs=0.05)
    assert "relative_permittivity" in str(table)


def test_a_diverged_run_is_marked_and_never_fitted():
    table = studies.ap_limit(CASE.with_changes({"method.scheme": "split"}), epsilons=(1, 0.1, 1e-4, 1e-6))
    assert table.column("status") == ["ok", "ok", "diverged", "diverged"]
    assert table.column("order")[2:] == table.column("difference")[2:] == [None, None]


def test_a_users_tableau_is_run_and_described():
    euler = gf.Tableau(name="Euler", explicit=[[0]], implicit=[[1]], weights=[1])
    table = studies.time_order(
        salt(lambda x, y: 1 + x**2, epsilon=0, cells=8, scheme=euler), steps=(10, 20, 40), jobs=2
    )
    assert table.rows[1]["order"] == pytest.approx(1, abs=0.05)
    assert "order 1, L-stable" in table.title


def test_an_interrupted_study_goes_on_where_it_stopped(tmp_path):
    def stop(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        studies.time_order(CASE, steps=(2, 4, 8), out=tmp_path, on_progress=stop)
    left = []
    table = studies.time_order(CASE, steps=(2, 4, 8), out=tmp_path, on_progress=lambda done, total: left.append(total))
    assert left == [1, 1]
    assert table == studies.time_order(CASE, steps=(2, 4, 8))
    with pytest.raises(gf.CaseError, match="already holds results"):
        studies.time_order(CASE, steps=(3, 6, 12), out=tmp_path)


@pytest.mark.slow
def test_the_command_spreads_over_cores(cli):
    result = cli("study", "time-order", *SMALL, "--jobs", 2)
    assert result.exit_code == 0
    assert float(rows_of("out/time-order.csv")[1]["order"]) == pytest.approx(2, abs=0.1)
    assert Path("out/time-order.png").stat().st_size > 10_000


@pytest.mark.reference
@pytest.mark.slow
def test_the_command_spreads_over_ranks(tmp_path):
    command = [find_mpiexec(), "-n", "2", sys.executable, "-m", "ghostfem", "study", "ap-limit", *SMALL]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True, timeout=300).stdout
    assert printed.count("quasi-neutral limit") == 1
    assert float(rows_of(tmp_path / "out/ap-limit.csv")[2]["order"]) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_snapping_bounds_the_condition_number_on_the_papers_grid():
    """Of the study's cuts, 0.03 cells is the smallest that is not snapped."""
    case = gf.load_case("bubble", {"domain.cells": [40, 40]})
    kept, small, tiny = (condition_numbers(behind_a_diagonal(case, size)) for size in (0.03, 1e-2, 1e-3))
    assert max(numbers["snapped"] for numbers in (kept, small, tiny)) < 1e7
    assert tiny["not_snapped"] / small["not_snapped"] == pytest.approx(1e4, rel=0.01)


@pytest.mark.slow
def test_the_papers_study(cli):
    assert cli("study", "paper", "--quick", "--out", "out", "--jobs", 1).exit_code == 0
    orders = {(row["data"], row["scheme"], row["formulation"]): row for row in rows_of("out/order-summary.csv")}
    for formulation in ("species", "cq"):
        for scheme, expected in (("I2", 2), ("I4", 2), ("I6", 3)):
            assert float(orders["well prepared", scheme, formulation]["1e-11"]) == pytest.approx(expected, abs=0.3)
        assert orders["as printed", "I2", formulation]["1e-11"] == "diverged"
    assert orders["well prepared", "split", "species"]["1e-11"] == "diverged"
    prepared = [row for row in rows_of("out/time-orders.csv") if row["data"] == "well prepared" and row["from_species"]]
    assert len(prepared) == 36
    assert max(float(row["from_species"]) for row in prepared) < 1e-8
    times = [float(row["t_to_10%"]) for row in rows_of("out/neutrality-summary.csv")]
    assert times[0] > 5 * times[1] > 25 * times[3]
    flat = [
        float(row["anion"])
        for row in rows_of("out/profiles.csv")
        if row["t"] == "10.0" and row["offset"] == "0.1" and row["anion"] != "nan"
    ]
    assert max(flat) == pytest.approx(min(flat), rel=1e-4)
    tiniest = rows_of("out/conditioning.csv")[-1]
    assert float(tiniest["not_snapped"]) > 1e6 * float(tiniest["snapped"])
    assert len(list(Path("out").glob("*.png"))) == 8
