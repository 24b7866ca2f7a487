"""Solutions and result folders."""

import csv
import json
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from exact import NAMES, awkwardly_named_run, gap, salt

import ghostfem as gf
from ghostfem.runs.solve import run_to_folder

STORED = Path(__file__).parents[1] / "stored" / "format-1"


@pytest.fixture(scope="module")
def solution():
    return awkwardly_named_run()


def test_fields_lie_on_the_true_shape(solution):
    assert np.hypot(*(solution.points - 0.5).T).min() == pytest.approx(0.23, abs=1e-9)
    assert solution.to_pyvista().area == pytest.approx(1 - np.pi * 0.23**2, rel=3e-3)
    points = np.random.default_rng(0).random((500, 2))
    found, liquid = solution.sample(NAMES[0], points, t=0), np.hypot(*(points - 0.5).T)
    assert found[liquid > 0.23] == pytest.approx((1 + points @ [1, 2])[liquid > 0.23])
    assert np.isnan(found[liquid < 0.22]).all()
    assert np.isnan(solution.sample("potential", [[1.5, 0.5]])).all()


def test_asking_for_what_is_not_there(solution):
    with pytest.raises(gf.CaseError, match="did you mean 'potential'"):
        solution.sample("potental", [[0.1, 0.1]])
    with pytest.raises(gf.CaseError, match="was not saved"):
        solution.field("potential", t=0.003)


def test_a_saved_solution_opens_whole_and_names_stay_text(solution, tmp_path):
    import pyvista

    solution.save(tmp_path)
    again = gf.load_solution(tmp_path)
    assert (again.case, again.summary, again.times.tolist()) == (solution.case, solution.summary, [0, 0.002, 0.004])
    reader = pyvista.get_reader(tmp_path / "fields.pvd")
    for t in solution.times:
        reader.set_active_time_value(t)
        for name, values in solution.fields(t).items():
            assert (again.field(name, t) == values).all()
            assert (reader.read()[0][name] == values).all()
    for table in ("history", "probes"):
        np.testing.assert_equal(dict(getattr(again, table)), dict(getattr(solution, table)))
    with (tmp_path / "probes.csv").open(encoding="utf-8") as file:
        assert next(csv.reader(file)) == ["t", "x", "y", *NAMES, "potential"]
    with pytest.raises(gf.CaseError, match="already holds results"):
        solution.save(tmp_path)
    again.save(tmp_path, force=True)
    assert gap(gf.load_solution(tmp_path), solution) == 0


def test_a_loaded_solution_never_mixes_in_a_later_run(solution, tmp_path):
    solution.save(tmp_path)
    loaded = gf.load_solution(tmp_path)
    gf.solve(solution.case.with_changes({"boundary.hole.potential": 0.4})).save(tmp_path, force=True)
    with pytest.raises(gf.CaseError, match="replaced after loading"):
        loaded.field("potential")


def test_a_case_with_python_functions_is_saved_but_does_not_run_again(tmp_path):
    disc = {"container": gf.Formula(level_set=lambda x, y: np.hypot(x - 0.5, y - 0.5) - 0.4)}
    solution = gf.solve(salt(lambda x, y: 1 + x, epsilon=1, domain=disc, step=0.05))
    solution.save(tmp_path)
    again = gf.load_solution(tmp_path)
    assert gap(again, solution) == 0
    with pytest.raises(gf.CaseError, match="was a Python function"):
        gf.solve(again.case)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_saved_times(tmp_path):
    def peak(count):
        times = np.linspace(0, 0.05, count).tolist()
        case = salt("1 + x", epsilon=1, cells=40, step=0.05 / 49).with_changes({"output.times": times})
        tracemalloc.start()
        run_to_folder(case, tmp_path / str(count), force=True)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)
    frame_bytes = 4 * 8 * 41**2
    # Twice, since the interpreter now and then enlarges a table of its own by megabytes.
    limit = peak(2) + 8 * frame_bytes
    assert peak(50) < limit or peak(50) < limit


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda folder: (folder / "summary.json").write_text(json.dumps({"format": 99})), "newer ghostfem"),
        (lambda folder: (folder / "fields" / "00000.vtu").write_text("<VTK"), "damaged"),
        (lambda folder: (folder / "summary.json").unlink(), "not a result folder"),
    ],
)
def test_results_that_cannot_be_opened_say_why(tmp_path, damage, words):
    shutil.copytree(STORED, tmp_path / "run")
    damage(tmp_path / "run")
    with pytest.raises(gf.CaseError, match=words):
        gf.load_solution(tmp_path / "run")
