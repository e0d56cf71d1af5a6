"""The package works from a wheel and from a git URL, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_learns_the_papers_example(source, tmp_path):
    def run(*command, **keywords):
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **keywords).stdout

    pip, copy = [sys.executable, "-m", "pip", "--quiet"], tmp_path / "source"
    for folder in ("psrl_pyomo", "examples"):
        shutil.copytree(ROOT / folder, copy / folder)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--no-build-isolation", copy)
        [package] = tmp_path.glob("*.whl")
    else:
        for step in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-m", "x"],
        ):
            run("git", *step, cwd=copy)
        package = f"git+{copy.as_uri()}"
    run(*pip, "install", "--no-deps", "--no-build-isolation", "--target", "site", package)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    where = run(sys.executable, "-c", "import psrl_pyomo; print(psrl_pyomo.__file__)", env=environment)
    assert where.startswith(str(tmp_path / "site"))
    episodes = 100_000 if source == "wheel" else 20_000
    arguments = f"learn paper --algorithm er-psrl --episodes {episodes} --replan 1.01 --seed 0 --out run --json"
    summary = json.loads(run(tmp_path / "site" / "bin" / "psrl", *arguments.split(), env=environment))
    assert summary["first_planned_episode"] < 20_000 and summary["max_risk"] <= 0.5
    assert (tmp_path / "run" / "risk.png").exists()
    assert (tmp_path / "site" / "psrl_examples" / "plant.py").exists()
    for folder in ("psrl_pyomo/data/suites", "psrl_pyomo/data/rivals", "psrl_pyomo/reports/templates"):
        shipped = [file.name for file in (ROOT / folder).iterdir() if file.is_file()]
        assert shipped and all((tmp_path / "site" / folder / name).exists() for name in shipped)


def test_help_loads_nothing_heavy():
    code = "import sys, psrl_pyomo.api.cli; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numpy", "scipy", "pyomo", "matplotlib", "pydantic"} & set(loaded)
