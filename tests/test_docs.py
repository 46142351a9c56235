"""The examples in the README and the docs run, and the notebooks are fit to publish."""

import json
import os
import re
import subprocess
import sys
import textwrap

import pytest

import pdmpjax as pj
from tests.support import ROOT

PYTHON_BLOCK = re.compile(r"^( *)```python\b[^\n]*\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
MACHINE_PATH = re.compile(r"(?<![\w.:/])/(home|Users|root|tmp|work|opt|var|usr)/|[A-Z]:\\Users")
DOCS = sorted((ROOT / "docs").glob("*.md"))
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def script_of(page):
    """A page's Python blocks, each line where it stands, so that tracebacks match the page."""
    script = ""
    for block in PYTHON_BLOCK.finditer(page):
        script += "\n" * (page.count("\n", 0, block.start(2)) - script.count("\n"))
        script += textwrap.dedent(block[2])
    return script


def test_blocks_keep_their_line_numbers():
    page = "text\n```python\na = 1\n```\n```sh\nls\n```\n- item\n\n    ```python\n    b\n    ```\n"
    assert script_of(page) == "\n\na = 1\n" + "\n" * 7 + "b\n"


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", *(pytest.param(page, marks=pytest.mark.slow) for page in DOCS)],
    ids=lambda page: page.name,
)
def test_the_examples_of_a_page_run(page, tmp_path):
    script = script_of(page.read_text(encoding="utf-8"))
    if not script:
        pytest.skip("this page has no Python")
    (tmp_path / "example.py").write_text(script, encoding="utf-8")
    environment = os.environ | {"MPLBACKEND": "agg", "JAX_ENABLE_X64": "0", "PYTHONPATH": str(ROOT)}
    environment.pop("XLA_FLAGS", None)  # compile as a user would
    finished = subprocess.run(
        [sys.executable, "example.py"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert finished.returncode == 0, f"Line numbers are those of {page.name}.\n{finished.stderr}"


def test_every_status_has_its_cure_in_the_docs():
    page = (ROOT / "docs" / "failures.md").read_text(encoding="utf-8")
    assert [status.name for status in pj.Status if f"`{status.name}`" not in page] == []


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(pj.__all__) <= set(re.findall(r"^::: pdmpjax\.(\w+)", page, re.MULTILINE))


def test_the_notebooks_are_small():
    assert 0 < sum(notebook.stat().st_size for notebook in NOTEBOOKS) < 5_000_000


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.name)
def test_a_notebook_was_run_and_names_no_machine_path(notebook):
    content = json.loads(notebook.read_text(encoding="utf-8"))
    for cell in content["cells"]:
        assert cell["cell_type"] != "code" or cell["execution_count"] is not None
        for output in cell.get("outputs", []):
            assert output["output_type"] != "error"
            output.get("data", {}).pop("image/png", None)  # base64 may spell anything
    text = json.dumps(content).replace("\\n", " ").replace("\\\\", "\\")
    assert MACHINE_PATH.search(text) is None
