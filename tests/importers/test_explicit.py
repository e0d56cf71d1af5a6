from pathlib import Path

import numpy as np
import pytest
from helpers import PUBLIC, needs_public, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.importers.expressions import states_satisfying

TRA = "4 5 6\n0 0 1 0.5 risky\n0 0 2 0.5 risky\n0 1 3 1 slow\n1 0 1 1\n2 0 2 1\n3 0 1 1\n"
LAB = '0="init" 1="done" 2="bad"\n0: 0\n1: 1\n2: 1 2\n'
DRN = """@type: MDP
@parameters

@reward_models
time fuel
@nr_states
4
@nr_choices
5
@model
state 0 [1, 0] init
\taction risky [2, 0]
\t\t1 : 1/2
\t\t2 : 0.5
\taction slow [0, 0]
\t\t3 : 1
state 1 [0, 0] done
\taction 0 [0, 0]
\t\t1 : 1
state 2 [0, 0] done bad
\taction 0 [0, 0]
\t\t2 : 1
state 3 [9, 0]
\taction __NOLABEL__ [0, 0]
\t\t1 : 1
"""
LABELS = {"goal": "done & !bad", "unsafe": "bad", "cost": "time", "p": 0.1}


@pytest.fixture
def tiny():
    write("m.lab", LAB)
    write("m1.srew", '# Reward structure "time"\n4 2\n0 1\n3 9\n')
    write("m1.trew", '# Reward structure "time"\n4 5 1\n0 0 2 4\n')
    write("m2.srew", '# Reward structure "fuel"\n4 0\n')
    return write("m.tra", TRA), write("m.drn", DRN)


def test_prism_and_drn_with_state_and_transition_rewards(tiny):
    for path in tiny:  # A fifth of the time `risky`, at 1 + 2; otherwise `slow`, at 1 + 9.
        assert psrl.solve(psrl.import_problem(path, **LABELS)).cost == approx(0.2 * 3 + 0.8 * 10)
        with pytest.raises(psrl.InputError, match="'time', 'fuel'"):
            psrl.import_problem(path, **LABELS | {"cost": None})
        with pytest.raises(psrl.InputError, match="Did you mean 'done'"):
            psrl.import_problem(path, **LABELS | {"goal": "don"})


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("m.tra", TRA[:-8], "promises 6 rows"),
        ("m.tra", TRA.replace("3 0 1 1", "3 0 7 1"), "line 7"),
        ("m.tra", TRA.replace("0 0 2 0.5", "0 0 2 0.4"), "sum to 0.9"),
        ("m.tra", "99999999999 1 1\n0 0 0 1\n", "limit"),
        ("m.drn", DRN[: DRN.index("state 3")], "promises 4"),
        ("m.drn", DRN.replace("done bad", "done bad\0"), "NUL"),
        ("m.drn", DRN.replace("MDP", "CTMC"), "MDP"),
        ("m.drn", DRN.replace("1/2", "[0.4, 0.6]"), "line 13"),
    ],
)
def test_broken_model_files(name, text, cause, tiny):
    with pytest.raises(psrl.InputError, match=cause):
        psrl.import_problem(write(name, text), **LABELS)


def test_label_expressions():
    a, b, c = (np.arange(8) >> bit & 1 > 0 for bit in range(3))
    labels = {"a": a, "b": b, "c d": c}
    assert (states_satisfying('!a & b | "c d"', labels, 8) == (~a & b) | c).all()
    assert (states_satisfying('!(a|b)&!!"c d"', labels, 8) == ~(a | b) & c).all()
    for broken in ("", "a &", "(a", "a b", "a)", "(" * 500 + "a" + ")" * 500):
        with pytest.raises(psrl.InputError):
            states_satisfying(broken, labels, 8)


@needs_public
@pytest.mark.parametrize("path", ["prism/coin2.tra", "drn/coin2.drn"])
def test_coin2(path, cli):
    labels = ["--goal", "finished & !all_coins_equal_1", "--unsafe", "finished & all_coins_equal_1"]
    cli("import", PUBLIC / path, *labels, "--cost", "steps", "--p", 0.4, "--out", "coin2.json")
    assert cli("solve", "coin2.json")["cost"] == approx(55.0875, rel=1e-9)


@pytest.mark.parametrize(("ending", "packer"), [("gz", "gzip"), ("xz", "lzma"), ("bz2", "bz2")])
def test_no_file_of_a_model_is_skipped_for_being_compressed(ending, packer, tiny):
    for name in ("m.lab", "m1.srew", "m1.trew"):
        Path(f"{name}.{ending}").write_bytes(__import__(packer).compress(Path(name).read_bytes()))
        Path(name).unlink()
    assert psrl.solve(psrl.import_problem("m.tra", **LABELS)).cost == approx(0.2 * 3 + 0.8 * 10)
    Path("m2.trew.zst").write_bytes(b"\x28\xb5\x2f\xfd")
    with pytest.raises(psrl.InputError, match="m2.trew.zst: cannot be read"):
        psrl.import_problem("m.tra", **LABELS)


def test_a_dtmc_has_a_reward_for_each_action_between_two_states():
    write("d.lab", '0="init" 1="goal" 2="bad"\n0: 0\n1: 1\n2: 2\n')
    write("d.tra", "3 5\n0 1 0.25 a\n0 1 0.5 b\n0 2 0.25 a\n1 1 1\n2 2 1\n")
    write("d.trew", "3 3\n0 1 4\n0 1 10\n0 2 4\n")
    assert psrl.solve(psrl.import_problem("d.tra", goal="goal", unsafe="bad", p=0.5)).cost == approx(1 + 5 + 1)
    write("d.trew", "3 1\n0 1 10\n")
    with pytest.raises(psrl.InputError, match="which reward is whose"):
        psrl.import_problem("d.tra", goal="goal", unsafe="bad")
