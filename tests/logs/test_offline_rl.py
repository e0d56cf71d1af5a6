"""The logs of offline RL, as their libraries store them."""

import h5py
import numpy as np
import pytest
from helpers import DATA

import psrl_pyomo as psrl
from psrl_pyomo.logs.counting import read_log

CASES = DATA / "cases"
LAKE = CASES / "minari-dataset"


def moves(problem, log):
    return {row[:3]: row[3] for row in read_log(problem, log).counts.rows()}


@pytest.mark.parametrize(
    "log",
    [
        [LAKE / "lakehdf5-v0" / "data" / "main_data.hdf5"],
        [LAKE / "lakehdf5-v0"],
        [LAKE / "lakearrow-v0" / "data"],
        sorted(LAKE.glob("lakearrow-v0/data/*/*.arrow")),
    ],
)
def test_minari_data_sets_give_their_episodes(log, cli):
    expected = {}
    with h5py.File(LAKE / "lakehdf5-v0" / "data" / "main_data.hdf5") as file:
        for episode in file.values():
            seen = episode["observations"][()]
            for move in zip(seen[:-1], episode["actions"][()], seen[1:], strict=True):
                expected[key] = expected.get(key := tuple(map(str, move)), 0) + 1
    cli("import", *log, "--goal", 15, "--unsafe", "5,7,11,12", "--out", "lake.json")
    problem = psrl.load_problem("lake.json")
    assert problem.task.start_episodes == 8 and moves(problem, log) == expected and sum(expected.values()) == 79
    with pytest.raises(psrl.InputError, match="'16' is not in the log"):
        psrl.import_problem(log, goal="15", unsafe="5,16")


@pytest.mark.parametrize("form", ["npz", "hdf5"])
def test_d4rls_arrays_give_their_episodes(form):
    log = CASES / "npz-log" / "log.npz"
    with np.load(log) as arrays, h5py.File("log.hdf5", "w") as file:
        file.update(arrays)
    log = log if form == "npz" else "log.hdf5"
    problem = psrl.import_problem(log, goal="2", unsafe="3")
    assert problem.task.start_episodes == 2 and {move[2] for move in moves(problem, log)} == {"1", "2", "3"}


def test_rllibs_json_lines_give_their_episodes():
    log = CASES / "rllib-json-lines" / "output.json"
    problem = psrl.import_problem(log, goal="2", unsafe="3")
    assert problem.task.start_episodes == 6
    assert moves(problem, log) == {("0", "0", "1"): 6, ("1", "1", "2"): 5, ("1", "1", "3"): 1}


def test_what_a_reset_showed_is_a_column_too():
    with h5py.File("main_data.hdf5", "w") as file:
        for number in range(300):
            icy, steps = number % 3 == 0, {"observations": [0, 1 + (number == 7)], "terminations": [True]}
            file.create_group(f"episode_{number}").update(steps | {"actions": [int(icy)], "infos/icy": [icy, False]})
    problem = psrl.import_problem("main_data.hdf5", goal="1", unsafe="2")
    with pytest.raises(psrl.InputError, match="'infos.icy at the reset' is not used, but the action depends on it"):
        psrl.plan(problem, "main_data.hdf5")
    assert not psrl.check(problem, "main_data.hdf5", ignore="infos.icy").log.failed


def test_an_array_of_objects_is_named_and_never_unpickled():
    np.savez("log.npz", observations=[0], actions=[0], next_observations=[1], infos=np.array([{}]))
    with pytest.raises(psrl.InputError, match="the array 'infos' cannot be read"):
        psrl.import_problem("log.npz", goal="1", unsafe="2")
