"""An output's suffix is honoured or refused."""

import gzip
import json
from pathlib import Path

import pytest
from helpers import MANY

import psrl_pyomo as psrl


@pytest.mark.parametrize(
    "arguments",
    [
        ("solve", "paper", "--policy", "x.parquet"),
        ("solve", "paper", "--policy", "x.json.xz"),
        ("plan", "paper", "--log", MANY, "--policy", "x.pkl"),
        ("plan", "paper", "--log", MANY, "--policy", "x.json", "--certificate", "x.csv"),
        ("certify", "paper", "baseline", "--log", MANY, "--certificate", "x.pdf"),
        ("import", "paper", "--out", "x.yaml"),
        ("sweep", "paper", "--out", "x.xlsx"),
        ("learn", "paper", "--episodes", 10, "--out", "x.zip"),
    ],
)
def test_another_format_is_refused_before_anything_is_written(arguments, cli):
    assert Path(arguments[-1]).suffix in cli(*arguments, status=2)["error"] and not list(Path().glob("x.*"))


def test_the_functions_refuse_it_too():
    for save in (psrl.Learner("paper").save, lambda path: psrl.save_problem("paper", path)):
        with pytest.raises(psrl.InputError, match="cannot be written as .toml"):
            save("x.toml")


def test_each_policy_file_is_what_its_name_says():
    policy = psrl.solve("paper").policy
    for name in ("x.tsv", "x.CSV.GZ", "x.csv.json", "x.v2", "x"):
        psrl.save_policy(policy, name)
        assert psrl.load_policy(name, "paper").before == pytest.approx(policy.before)
    assert Path("x.tsv").read_text().startswith("table\tstate")
    assert gzip.decompress(Path("x.CSV.GZ").read_bytes()).startswith(b"table,state")
    assert json.loads(Path("x.csv.json").read_text()) == json.loads(Path("x").read_text())
