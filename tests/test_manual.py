"""Every example and every Python block of the manual runs, its links lead somewhere, and
its gallery and reference are complete.
"""

import re
import runpy
from dataclasses import fields
from functools import cached_property
from importlib import import_module
from importlib.metadata import version
from inspect import ismodule
from pathlib import Path
from types import FunctionType

import pytest
from matplotlib import pyplot

import sip_model as sm
from sip_model.strategies.methods import METHODS

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
PACKAGES = ("sip_model", "sip_model.problems", "sip_model.pyomo", "transcriptions")


def read(path):
    return path.read_text(encoding="utf-8")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda p: p.name)
def test_an_example_solves_its_model(script, capsys):
    names = runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
    assert pyplot.get_fignums(), "the gallery needs a picture"
    assert all(value.success for value in names.values() if isinstance(value, sm.Solution))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_resolve(page):
    text, names = read(page), {}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(compile(block, str(page), "exec"), names)
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_gallery_lists_every_example_by_its_title():
    listed = re.findall(r"\[(.*)\]\(\.\./examples/(.*)\)", read(DOCS / "gallery.md"))
    titles = [(re.match(r'"""(.*)\n=+\n', read(path))[1], path.name) for path in EXAMPLES]
    assert sorted(listed) == sorted(titles)


def reference_entries():
    """The full name in each directive of the reference, with the directive's options."""
    entries = {}
    for page in (DOCS / "reference").glob("*.md"):
        for kind, name, options in re.findall(
            r"^\.\. (\w+):: ([\w.]+).*((?:\n +:.*)*)", read(page), re.M
        ):
            if kind == "currentmodule":
                package = name
            else:
                entries[f"{package}.{name}"] = options
    return entries


def public_members(item):
    """The methods and properties that a class has from our own code."""
    ours = [kind for kind in getattr(item, "__mro__", ()) if kind.__module__.startswith(PACKAGES)]
    return {
        name: member
        for kind in reversed(ours)
        for name, member in vars(kind).items()
        if not name.startswith("_")
        and isinstance(member, FunctionType | property | cached_property)
    }


@pytest.mark.parametrize("package", PACKAGES)
def test_the_reference_covers_every_public_name(package):
    entries, module = reference_entries(), import_module(package)
    for name in module.__all__:
        item = getattr(module, name)
        is_listed_elsewhere = module is not sm and item is getattr(sm, name, None)
        if is_listed_elsewhere or (ismodule(item) and item.__name__ in PACKAGES):
            continue
        assert f"{package}.{name}" in entries
        # A dataclass with no docstring is given its signature as one.
        assert item.__doc__ and not item.__doc__.startswith(f"{name}("), name
        if any(item is method for method in METHODS.values()):
            # Its hooks are those of Transcription.
            assert all(re.search(rf"\b{field.name}\b", item.__doc__) for field in fields(item)), (
                name
            )
            continue
        for member, value in public_members(item).items():
            assert value.__doc__, f"{name}.{member} has no docstring"
            if "no-members" in entries[f"{package}.{name}"]:
                assert f"{package}.{name}.{member}" in entries


def test_the_version_is_that_of_the_installed_package():
    assert sm.__version__ == version("sip-model")


def test_the_mathematics_does_not_import_the_modelling_layer():
    for path in (ROOT / "transcriptions").rglob("*.py"):
        assert not re.search(r"(from|import) sip_model", read(path)), path


def test_ci_runs_the_readmes_test_command():
    command = re.search(r"^.*pytest.*$", read(PAGES[0]), re.MULTILINE)[0]
    assert command in (ROOT / ".ci" / "run").read_text()
