"""The notebook, and the Python in the manual."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(code, names)
    assert capsys.readouterr().out


def test_the_cloud_notebook_runs():
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    notebook = nbformat.read(ROOT / "examples/cloud_gpu.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=600).execute(cwd=ROOT / "examples")
    assert "numba backend: usable" in notebook.cells[3].outputs[0].text
    assert "Cores at alpha=0.2" in notebook.cells[-1].outputs[-1].data["text/html"]
