"""What the commands print for people."""

from helpers import small, write
from typer.testing import CliRunner

from psrl_pyomo.api.cli import app

COIN = small([("s", "go", "g", 0.9), ("s", "go", "u", 0.1)], p=0.2, baseline=[["s", "go", 1]])


def printed(command):
    return CliRunner().invoke(app, command.split(), catch_exceptions=False).stdout


def write_counts(goals, accidents):
    write("coin.json", COIN)
    write("log.csv", f"state,action,next_state,count\ns,go,g,{goals}\ns,go,u,{accidents}\n")


def test_an_uncertified_policy_is_not_sent_to_a_gate():
    write_counts(9, 1)
    said = printed("certify coin.json baseline --log log.csv --certificate c.json")
    assert "as none proves a risk of at most p" in said and "--gate" not in said


def test_verify_says_how_much_data_the_bound_rests_on():
    write_counts(900, 100)
    printed("certify coin.json baseline --log log.csv --certificate c.json")
    assert "It rests on:\n  Steps counted  1,000\n" in printed("verify c.json")
