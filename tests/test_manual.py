"""Runs each page's `sh` and `python` blocks in order, in a folder of its own."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

import psrl_pyomo as psrl

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python|output)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_the_commands_work(page, need):
    blocks = BLOCK.findall(page.read_text())
    need(*(solver for solver in ("glpk", "ipopt") if any(solver in code for _, code in blocks)))
    for folder in ("examples", "models", "benchmarks"):
        shutil.copytree(ROOT / folder, folder)
    environment = os.environ | {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}
    printed = ""
    for language, code in blocks:
        if language == "output":
            assert code in printed
            continue
        script = re.sub(r"(?m)^(.*)# exit status (\d)$", r"status=0; \1 || status=$?; test $status = \2", code)
        command = ["bash", "-e", "-c", script] if language == "sh" else [sys.executable, "-c", code]
        result = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, f"{code}\n{result.stderr}"
        printed = result.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (page.parent / target).read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_public_name_is_in_the_manual():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in psrl.__all__ if f"`{name}`" not in text] == []
