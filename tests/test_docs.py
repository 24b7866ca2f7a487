"""Every command and example of the manual is run, and its output compared."""

import contextlib
import io
import json
import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import ghostfem as gf
from ghostfem.case import formula
from ghostfem.case.files import shipped_cases
from ghostfem.case.table import Table

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def shell(command):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(command, shell=True, check=True, env=os.environ | {"PATH": path}, stdin=subprocess.DEVNULL)


def run_make_target(target):
    """The demo's own recipe, in this environment. This suite is what `make test` runs, so that one is only listed."""
    listing = subprocess.run(
        ["make", "-snC", ROOT, "-o", ".venv/.ready", target], capture_output=True, text=True, check=True
    )
    if target == "demo":
        shell(listing.stdout.replace(".venv/bin/", ""))
        demo = gf.load_solution("results/demo")
        assert demo.case.physics.epsilon == 1e-11
        assert ["carry a net charge" in warning for warning in demo.warnings] == [True]
        assert Path("results/demo/animation.gif").exists()


def marks_of(page):
    with_reference = ("tutorial.md", "reference-solver.md")
    quick = ("api.md", "architecture.md", "measured-files.md", "python.md")
    return [pytest.mark.slow] * (page.name not in quick) + [pytest.mark.reference] * (page.name in with_reference)


WITH_EXAMPLES = [page for page in PAGES if "```" in page.read_text("utf-8")]


@pytest.mark.parametrize("page", [pytest.param(page, marks=marks_of(page), id=page.name) for page in WITH_EXAMPLES])
def test_examples(page, tmp_path, monkeypatch):
    """A block of TOML or CSV goes into the file that was last named. Text is what the last Python block printed."""
    monkeypatch.chdir(tmp_path)
    Path("meshes").symlink_to(ROOT / "meshes")
    text, names, printed = page.read_text("utf-8"), {}, io.StringIO()
    for block in re.finditer(r"(?ms)^```([^\n]*)\n(.*?)^```", text):
        language, code = block.groups()
        if language in ("toml", "csv"):
            with Path(re.findall(rf"`([\w-]+\.{language})`", text[: block.start()])[-1]).open(
                "a", encoding="utf-8"
            ) as file:
                file.write(code)
        elif language == "python":
            with contextlib.redirect_stdout(printed := io.StringIO()):
                exec(code, names)
        elif language == "text":
            assert printed.getvalue() == code
        elif language == "{eval-rst}":
            assert page.name == "api.md"  # the site runs these, and other pages must read well without it
        elif language == "console":
            assert code.startswith("docker ")  # these need an engine, and `make image` runs their like
        elif language == "bash":  # these need a cluster and the reader's own sample, so only their syntax is checked
            assert page.name == "clusters.md"
            subprocess.run(["bash", "-n"], input=code, text=True, check=True)
        else:
            assert language == "sh"
            for line in code.splitlines():
                run_make_target(line.split()[1]) if line.startswith("make ") else shell(line)


def subclasses(kind):
    return [found for child in kind.__subclasses__() for found in (child, *subclasses(child))]


def test_every_key_function_and_shipped_case_is_documented():
    reference = (ROOT / "docs/case-file.md").read_text("utf-8")
    keys = {key for table in subclasses(Table) for key in table.model_fields}
    functions = {name for name in formula.FUNCTIONS if not re.match("a(rc)?(sin|cos|tan)", name)}
    assert [word for word in keys | functions if not re.search(rf"`\[?{word}\b", reference)] == []
    gallery = (ROOT / "docs/gallery.md").read_text("utf-8")
    assert [name for name in shipped_cases() if f"figures/{name}." not in gallery] == []


@pytest.mark.slow
def test_the_notebook_runs_and_prints_what_it_shows(tmp_path):
    if not find_spec("nbclient"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("missing: the extra `docs`, which `make docs` installs")
    import nbclient
    import nbformat

    def shown(notebook):
        outputs = [cell.get("outputs", []) for cell in notebook.cells]
        texts = ["".join(output.get("text", "") for output in cell) for cell in outputs]
        return texts, [sum("image/png" in output.get("data", ()) for output in cell) for cell in outputs]

    notebook = nbformat.read(ROOT / "docs/from-file-to-fit.ipynb", 4)
    stored = shown(notebook)
    nbclient.execute(notebook, cwd=str(tmp_path))
    assert shown(notebook) == stored
    fitted = json.loads((tmp_path / "results/couple/fit.json").read_bytes())["parameters"].values()
    assert [entry["value"] for entry in fitted] == pytest.approx(
        [7.6e-10, 0.015, 8e-5], rel=0.02
    )  # as the files were made


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
