"""The docstrings of the public API agree with its signatures."""

import dataclasses
import inspect
import re

import pytest

import psrl_pyomo as psrl
from psrl_pyomo.api.bench import BenchResult
from psrl_pyomo.api.check import CheckReport
from psrl_pyomo.api.solve import SweepPoint
from psrl_pyomo.mdp.playable import Controller
from psrl_pyomo.mdp.space import Space
from psrl_pyomo.solvers.catalogue import SolverInfo

METHODS = {
    psrl.Learner: ("__init__", "ask", "tell", "save", "load"),
    psrl.Policy: ("from_tables", "probabilities", "randomised_states", "controller"),
    Controller: ("act",),
    psrl.Counts: ("from_rows", "rows"),
    psrl.Problem: ("with_p", "with_baseline"),
    psrl.Run: ("history",),
    Space: ("actions", "names"),
}
FUNCTIONS = [found for name in psrl.__all__ if not inspect.isclass(found := getattr(psrl, name))]
CALLABLES = FUNCTIONS + [getattr(owner, name) for owner, names in METHODS.items() for name in names]
RESULTS = [
    psrl.SolveResult,
    psrl.PlanResult,
    psrl.Evaluation,
    psrl.Verdict,
    CheckReport,
    BenchResult,
    SweepPoint,
    SolverInfo,
]


def label(item):
    return item.__qualname__


def section(item, title):
    """The indented lines under a heading, or "" if there are none."""
    found = re.search(rf"^{title}:\n((?: {{4}}.*\n?)+)", inspect.getdoc(item) or "", re.MULTILINE)
    return found[1] if found else ""


def explained(item, title):
    """The names in a section that have some text after them."""
    return re.findall(r"^ {4}\*{0,2}(\w+): \S", section(item, title), re.MULTILINE)


@pytest.mark.parametrize("function", CALLABLES, ids=label)
def test_args_names_exactly_the_parameters(function):
    assert function.__doc__
    assert explained(function, "Args") == [name for name in inspect.signature(function).parameters if name != "self"]


@pytest.mark.parametrize("function", CALLABLES, ids=label)
def test_a_result_is_described_if_there_is_one(function):
    title = "Yields" if inspect.isgeneratorfunction(function) else "Returns"
    returns = inspect.signature(function).return_annotation not in (None, "None")
    assert bool(section(function, title)) == returns


@pytest.mark.parametrize("result", RESULTS, ids=label)
def test_attributes_names_exactly_the_fields_and_properties(result):
    fields = [field.name for field in dataclasses.fields(result)]
    properties = [name for name, member in vars(result).items() if isinstance(member, property)]
    assert explained(result, "Attributes") == fields + properties
