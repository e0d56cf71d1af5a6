import pytest
from helpers import MOVE_HEADER, STEP_HEADER, write

import psrl_pyomo as psrl


@pytest.mark.safety
def test_import_guesses_no_start_probabilities_and_splits_no_known_name():
    log = write("log.csv", f'{MOVE_HEADER}\na,go,"1,2"\n"1,2",go,g\nb,go,g\n')
    with pytest.raises(psrl.InputError, match="probabilities"):
        psrl.import_problem(log, goal="g", unsafe="1,2", start="a,b")
    task = psrl.import_problem(log, goal="g", unsafe="1,2", start="a=0.9,b=1/10").task
    assert task.space.names(task.space.unsafe) == ["1,2"]
    assert task.start[task.space.state("a")] == 0.9


def test_import_finds_the_start_and_assumes_the_worst_at_a_dead_end():
    shuffled = write("a.csv", STEP_HEADER + "2,1,t,go,g\n2,0,s,go,t\n1,5,t,go,s\n3,0,s,go,lost\n")
    problem = psrl.import_problem(shuffled, goal="g", unsafe="u", assume="unseen")
    space = problem.task.space
    assert space.names(problem.task.start > 0) == ["s"] and space.living[space.state("lost")]
    looping = write("b.csv", "state,action,next_state,count\ns,go,t,5\nt,go,s,4\nt,go,g,1\n")
    with pytest.raises(psrl.InputError, match="`start="):
        psrl.import_problem(looping, goal="g", unsafe="u", assume="unseen")


def test_import_names_a_second_spelling_of_an_unsafe_state():
    log = write("a.csv", STEP_HEADER + "1,0,s,go,Fire\n2,0,s,go,fire\n3,0,s,go,g\n")
    with pytest.raises(psrl.InputError, match="both 'Fire' and 'fire'.* name both in `unsafe=`"):
        psrl.import_problem(log, goal="g", unsafe="Fire")
    assert psrl.import_problem(log, goal="g", unsafe="Fire,fire").task.space.unsafe.sum() == 2
