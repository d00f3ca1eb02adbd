"""The manual's examples give the output that it shows, and it keeps up with the code."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

import gpupsi
from gpupsi import _limits
from gpupsi._cli.main import main
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ gpupsi (.*)\n((?:[^$].*\n)*)", re.MULTILINE)
WITH_EXAMPLES = [page for page in PAGES if re.search("```(python|console)", page.read_text("utf-8"))]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, runner = {}, doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for file, language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            test = doctest.DocTestParser().get_doctest(text, names, page.name, str(page), 0)
            failed, attempted = runner.run(test, clear_globs=False)
            assert attempted and not failed, capsys.readouterr().out
            names = test.globs
        elif language == "console":
            for line, shown in COMMAND.findall(text):
                assert main(shlex.split(line)) == 0
                printed = capsys.readouterr().out
                assert doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), printed
        elif file:
            Path(file).write_text(text, "utf-8")


@pytest.mark.parametrize("name", [n for n in gpupsi.__all__ if ">>>" in (getattr(gpupsi, n).__doc__ or "")])
def test_the_docstrings_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        getattr(gpupsi, name).__doc__, {each: getattr(gpupsi, each) for each in gpupsi.__all__}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
    assert not re.search(r"<!-- table: \w+ -->\n(?!\|)", text)


def test_the_reference_lists_every_public_name_and_limit():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in gpupsi.__all__ if f"`{name}`" not in text] == ["__version__"]
    counts = "QUEUES CAPACITY EVENTS PHASES LIST_LENGTH EXPRESSION_DEPTH EXPRESSION_LENGTH CHAIN_STATES"
    for name in [*counts.split(), "SOLVER_STATES", "SPLIT_STATES"]:
        assert re.search(rf"[|;] {getattr(_limits, name):,}( \||;)", text), name
