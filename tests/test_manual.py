"""Every example and every Python block of the manual runs, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

import sip_model as sm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_solves_its_model(script, capsys):
    names = runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
    assert all(value.success for value in names.values() if isinstance(value, sm.Solution))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_resolve(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(compile(block, str(page), "exec"), names)
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = [name for kind in (sm.Model, sm.Solution, sm.NLP) for name in dir(kind)]
    public = [name for name in [*sm.__all__, *members] if not name.startswith("_")]
    assert [name for name in public if not re.search(rf"`{name}\b", text)] == []


def test_the_mathematics_does_not_import_the_modelling_layer():
    for path in (ROOT / "transcriptions").rglob("*.py"):
        assert not re.search(r"(from|import) sip_model", path.read_text(encoding="utf-8")), path


def test_ci_runs_the_readmes_test_command():
    command = re.search(r"^.*pytest.*$", PAGES[0].read_text(encoding="utf-8"), re.MULTILINE)[0]
    assert command in (ROOT / ".ci" / "run").read_text()
