"""Make the site's navigation and gallery from ordinary links, so that pages stay plain Markdown.

- Each section of index.md becomes a group in the sidebar, of the pages that it links to.
- The pages that api.md lists stand below it in the sidebar.
- Each list of examples in gallery.md becomes a row of their pictures.
- A link to an example's script leads to its page in the gallery.
"""

import re

from sphinx.application import Sphinx

SECTION = re.compile(r"^## (.*)\n((?:(?!## ).*\n)*)", re.MULTILINE)
PAGE_LINK = re.compile(r"\[([^]]*)\]\(([\w/-]+)\.md\)")
EXAMPLE_LINK = re.compile(r"\]\((?:\.\./)+examples/(\w+)\.py\)")
LIST = re.compile(r"(?:^- .*\n)+", re.MULTILINE)


def _directive(name: str, *lines: str) -> str:
    return "\n".join(["", f"```{{{name}}}", *lines, "```", ""])


def _sidebar(text: str, caption: str = "") -> str:
    pages = [f"{title} <{page}>" for title, page in PAGE_LINK.findall(text)]
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return _directive("toctree", *options, "", *pages)


def _pictures(listing: re.Match[str]) -> str:
    names = EXAMPLE_LINK.findall(listing[0])
    scripts = [f"   ../examples/{name}.py" for name in names]
    pages = [f"_gallery/{name}" for name in names]
    pictures = _directive("eval-rst", ".. minigallery::", "", *scripts)
    return pictures + _directive("toctree", ":hidden:", "", *pages)


def _rewrite(app: Sphinx, page: str, source: list[str]) -> None:
    text = source[0]
    if page == "index":
        text += "".join(_sidebar(links, heading) for heading, links in SECTION.findall(text))
    elif page == "api":
        text += _sidebar("".join(LIST.findall(text)))
    elif page == "gallery":
        text = LIST.sub(_pictures, text)
    source[0] = EXAMPLE_LINK.sub(r"](/_gallery/\1.rst)", text)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _rewrite)
    return {"parallel_read_safe": True}
