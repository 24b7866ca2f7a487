"""The manual as a site: it builds with no warning and no network, and leaves out no page and no public name."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import ghostfem
from ghostfem import studies

DOCS = Path(__file__).parent.parent / "docs"
PUBLIC = [(module, name) for module in (ghostfem, studies) for name in module.__all__]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    if not find_spec("myst_nb"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("missing: the extra `docs`, which `make docs` installs")
    folder = tmp_path_factory.mktemp("manual") / "site"
    subprocess.run([sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", DOCS, folder], check=True)
    return folder


def test_the_index_lists_every_page():
    listed = re.findall(r"(?m)^- \[[^]]*\]\(([\w.-]+)\)", (DOCS / "index.md").read_text("utf-8"))
    pages = [path.name for path in DOCS.iterdir() if path.suffix in (".md", ".ipynb")]
    assert sorted(["index.md", *listed]) == sorted(pages)


def test_every_public_class_and_function_has_a_docstring():
    members = {name: getattr(module, name) for module, name in PUBLIC}
    assert [name for name, member in members.items() if callable(member) and not member.__doc__] == []


@pytest.mark.slow
def test_every_public_name_is_in_the_api_reference(site):
    entries = re.findall(r'<dt class="sig[^>]* id="([\w.]+)"', (site / "api.html").read_text("utf-8"))
    assert [name for module, name in PUBLIC if f"{module.__name__}.{name}" not in entries] == []
    assert "ghostfem.Solution.sample" in entries
    assert "ghostfem.Domain.counts" not in entries  # it is no part of the promise


@pytest.mark.slow
def test_the_site_loads_nothing_from_the_network(site):
    pages = "".join(path.read_text("utf-8") for path in site.glob("*.html"))
    assert re.findall(r'<(?:script|link|img)[^>]*(?:src|href)="(?:https?:)?//[^"]*', pages) == []
