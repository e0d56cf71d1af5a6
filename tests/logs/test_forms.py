"""One log gives one certificate, whatever its shape, its clock, its headings and its kind of file."""

import numpy as np
import pytest
from helpers import frequencies
from log_forms import CLOCKS, FILES, HEADINGS, SHAPES, random_log, uneven_times

import psrl_pyomo as psrl
from psrl_pyomo.files.writing import certificate_document
from psrl_pyomo.logs.counting import read_log

ENDS = {"goal": "g", "unsafe": "u", "p": 1}
CHECKS_RUN = ("passed", "unchecked", "checksum")  # A form may allow fewer.


def certificate(problem, policy, log):
    document = certificate_document(psrl.certify(problem, policy, log).certificate)
    return {key: value for key, value in document.items() if key not in CHECKS_RUN}


def chosen(options, number):
    return list(options)[number % len(options)]


@pytest.mark.parametrize("seed", range(len(SHAPES) * len(FILES)))
def test_one_log_in_any_form_gives_one_certificate(seed):
    random = np.random.default_rng(seed)
    plain = random_log(random, 60)
    shape, file, headings = chosen(SHAPES, seed), chosen(FILES, seed // len(SHAPES)), chosen(HEADINGS, seed)
    frame = SHAPES[shape](plain)
    if "step" in frame and random.random() < 0.7:
        frame = frame.assign(step=CLOCKS[random.choice(list(CLOCKS))](uneven_times(frame, random)))
    frame = frame.rename(columns=HEADINGS[headings])
    problem, drafted = (psrl.import_problem(log, **ENDS) for log in (plain, FILES[file](frame)))
    assert sorted(drafted.task.space.pairs) == sorted(problem.task.space.pairs)
    counts = read_log(problem, FILES[file](frame)).counts
    by_hand = plain.groupby(["state", "action", "next_state"]).size()
    assert sorted(counts.rows()) == [(*move, times) for move, times in by_hand.items()]
    assert counts.cost_sum.sum() == pytest.approx(plain.cost.sum())
    policy = frequencies(problem, plain)
    assert certificate(problem, policy, FILES[file](frame)) == certificate(problem, policy, plain)


@pytest.mark.parametrize("clock", CLOCKS)
def test_each_clock_puts_events_in_their_order(clock):
    random = np.random.default_rng(1)
    plain = random_log(random)
    frame = SHAPES["events"](plain)
    frame = frame.assign(step=CLOCKS[clock](uneven_times(frame, random)))
    frame = frame[::-1] if "of day" in clock else frame.sample(frac=1, random_state=0)
    problem = psrl.import_problem(plain, **ENDS)
    for log in (frame, FILES["csv"](frame)):
        assert read_log(problem, log).counts.rows() == read_log(problem, plain).counts.rows()
