"""Every example of the manual runs, and so does every notebook."""

import re
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from jswarm.cli import main

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^(<!-- not run -->\n)?```(python|sh)\n(.*?)^```$", re.M | re.S)
MODEL = "def loss(x):\n    return ((x - 1) ** 2).sum()\n"


def examples(page):
    """Python blocks, and ``jswarm`` commands as lists of words."""
    for skipped, language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if skipped:
            continue
        if language == "python":
            yield text
        else:
            lines = [shlex.split(line, comments=True) for line in text.splitlines()]
            yield from (words[1:] for words in lines if words[:1] == ["jswarm"])


PAGES = [p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if any(examples(p))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODEL)
    names = {"__name__": "__main__"}
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, page.name, "exec"), names)
        else:
            assert main(example) == 0, example
    plt.close("all")


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_stored_with_a_picture(path, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    assert re.search('"image/(png|gif)"', path.read_text(encoding="utf-8"))
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()


def test_the_reference_lists_every_public_name():
    import jswarm

    listed = set(re.findall(r"^::: jswarm\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.M))
    assert listed == set(dir(jswarm)) - {"__version__"}
