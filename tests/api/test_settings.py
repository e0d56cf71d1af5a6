"""One declaration of a setting serves the verbs, their commands and the config."""

import inspect

import pytest
import typer.main
from typer.testing import CliRunner

import psrl_pyomo as psrl
from psrl_pyomo.api.cli import app
from psrl_pyomo.learners.registry import ALGORITHMS
from psrl_pyomo.planning.declared_settings import SETTINGS
from psrl_pyomo.planning.routes import DEFAULT_ROUTE

COMMANDS = typer.main.get_command(app).commands
VERBS = {"import": "import_problem", "draw": "draw_policy", "solvers": "list_solvers"}
OWN_FLAGS = {
    "solve": {"policy", "nlp_solver"},
    "plan": {"policy", "certificate", "overwrite"},
    "certify": {"certificate"},
    "bench": {"resume"},
}


@pytest.mark.parametrize("name", COMMANDS)
def test_each_flag_is_an_argument_of_the_verb_and_is_in_the_help(name):
    arguments = inspect.signature(getattr(psrl, VERBS.get(name, name))).parameters
    flags = COMMANDS[name].params
    assert {one.name for one in flags} - {*arguments, "as_json"} == OWN_FLAGS.get(name, set())
    said = CliRunner().invoke(app, [name, "--help"], catch_exceptions=False).stdout
    assert all(one.opts[0] in said for one in flags if one.param_type_name == "option" and not one.hidden)


def test_help_starts_with_the_flags_of_the_run():
    said = CliRunner().invoke(app, ["learn", "--help"]).stdout
    places = [said.index(text) for text in ("The run:", "--episodes", "Solvers:", "--lp-solver", "Output:", "--json")]
    assert places == sorted(places)


def test_a_misspelt_setting_and_one_of_another_verb_are_refused():
    with pytest.raises(TypeError, match="Did you mean 'bonus_scale'"):
        psrl.learn("paper", bonus_scal=2)
    with pytest.raises(TypeError, match="unexpected keyword argument 'replan'"):
        psrl.solve("paper", replan=None)


def test_the_declarations_name_what_exists():
    assert {name for one in SETTINGS.values() for name in one.learners} <= {*ALGORITHMS, "own"}
    assert all(verb in psrl.__all__ for one in SETTINGS.values() for verb in one.verbs)
    assert SETTINGS["route"].default == DEFAULT_ROUTE.name
    assert all(name == spec.name for name, spec in ALGORITHMS.items())
