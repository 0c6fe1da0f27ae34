"""The manual's examples run, its links lead somewhere, and it covers the public API."""

import re
import shlex
import sys
from pathlib import Path

import pytest

import csiloop
from csiloop.cli.entry import csiloop as command_line
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(*languages):
    pages = [page for page in PAGES if any(examples(page, language) for language in languages)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.mark.slow
@pages_with("python", "bash")
def test_the_examples_run(start, tmp_path, page):
    (tmp_path / "flowgraphs").symlink_to(ROOT / "flowgraphs")
    path = {"PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin"}
    for interpreter, language in ((["bash", "-e"], "bash"), ([sys.executable], "python")):
        if code := "\n".join(examples(page, language)):
            assert (
                "Traceback"
                not in start(*interpreter, "-c", code, cwd=tmp_path, env=path).finish().err
            )


@pages_with("sh")
def test_the_long_examples_name_real_flags_and_files(page):
    for line in "".join(examples(page, "sh")).splitlines():
        words = shlex.split(line, comments=True)
        if words[0] == "csiloop":
            assert command_line.commands[words[1]].make_context(words[1], words[2:]).params
        for word in words:
            assert (
                not word.startswith(("tools/", "flowgraphs/"))
                or (ROOT / word.partition(":")[0]).exists()
            )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
            ]


@pytest.mark.parametrize(
    ("module", "page"),
    [
        (csiloop, "python"),
        (csiloop.blocks, "blocks"),
        (csiloop.theory, "paper"),
        (csiloop.sdr, "sdr"),
    ],
)
def test_every_public_name_exists_and_is_documented(module, page):
    text = (ROOT / "docs" / f"{page}.md").read_text()
    assert all(getattr(module, name) for name in module.__all__)
    assert [
        name for name in module.__all__ if f"`{name}`" not in text and name != "__version__"
    ] == []
