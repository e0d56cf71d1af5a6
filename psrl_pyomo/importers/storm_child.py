"""Build a model with stormpy and write it as JSON: `storm_child.py JOB.json OUT.json`.

It runs in a process of its own, as Storm prints to standard output, and a bad file can crash it.
"""

import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import stormpy
from stormpy import developer

KINDS, OUT_OF_RANGE = ("MDP", "DTMC"), "out_of_bounds"


def described(job: dict[str, Any]) -> dict[str, Any]:
    """Build the job's model, and give its rows, labels, rewards and variables as plain data."""
    source, properties = None, list[Any]()
    if job["kind"] == "umb":
        model = stormpy.build_model_from_umb(job["path"])
    else:
        source, properties = parsed(job["path"], job["kind"], job["constants"])
        model = built(source, job["most_states"])
    require_kind(model)
    if model.nr_states > job["most_states"]:
        raise ValueError(f"it has over {job['most_states']:,} states, which is the limit. Use a smaller model")
    if model.supports_parameters or model.supports_uncertainty:
        raise ValueError("its probabilities are parameters or intervals. Only numbers can be imported")
    matrix = model.transition_matrix
    groups = (range(matrix.get_row_group_start(x), matrix.get_row_group_end(x)) for x in range(model.nr_states))
    owners = [state for state, group in enumerate(groups) for _ in group]
    rows = [[(move.column, float(move.value)) for move in matrix.get_row(row)] for row in range(len(owners))]
    actions: dict[int, list[str]] = {}
    if model.has_choice_labeling():
        for label in sorted(model.choice_labeling.get_labels()):
            for row in model.choice_labeling.get_choices(label):
                actions.setdefault(row, []).append(label)
    values, transient = valuations(model), transient_names(source)
    variables = {variable.name: column for variable, column in values.items()}
    derived = {name: variables.pop(name) for name in transient & set(variables)}
    if source:
        for name in set(job["words"]) - {*variables, *derived, "true", "false"}:
            with suppress(RuntimeError, KeyError):  # Then it is a label, or unknown.
                derived[name] = evaluated(source, name, values, model.nr_states)
    structures = sorted(model.reward_models.items(), key=lambda named: named[0])
    return {
        "owners": owners,
        "rows": rows,
        "actions": [[row, "_".join(labels)] for row, labels in actions.items()],
        "labels": {label: list(model.labeling.get_states(label)) for label in sorted(model.labeling.get_labels())},
        "rewards": {name: rewards_by_row(structure, owners, rows) for name, structure in structures},
        "variables": as_text(variables),
        "derived": as_text(derived),
        "properties": {one.get_name(): str(one.get_raw_formula()) for one in properties},
    }


def parsed(path: str, kind: str, constants: str) -> tuple[Any, list[Any]]:
    """Parse the model's source, and the properties in its file."""
    source, properties = stormpy.parse_jani_model(path) if kind == "jani" else (stormpy.parse_prism_program(path), [])
    require_kind(source)
    if constants:
        source = stormpy.instantiate_constants(source, constants)[0]
    if missing := [constant.name for constant in source.constants if not constant.defined]:
        raise ValueError(
            f'it leaves {", ".join(missing)} undefined. Give each with `constants={{"{missing[0]}": VALUE}}`'
        )
    return source, properties


def built(source: Any, most_states: int) -> Any:
    """Build the model, and refuse an update that takes a variable out of its range."""
    options = stormpy.BuilderOptions(build_full=True)
    options.set_build_choice_origins(False)
    options.set_exploration_checks(True)  # Or a variable that leaves its range would go unnoticed.
    try:
        return explored(source, options, most_states)
    except RuntimeError as error:
        if "(actually sum to 1)" not in str(error):
            raise
    # Those checks also refuse thirteen thirteenths, for their rounding. The sums are checked again when they are read.
    options.set_exploration_checks(False)
    options.set_add_out_of_bounds_state(True)
    model = explored(source, options, most_states)
    if OUT_OF_RANGE in model.labeling.get_labels() and list(model.labeling.get_states(OUT_OF_RANGE)):
        raise ValueError("an update takes a variable out of its range")
    return model


def explored(source: Any, options: Any, most_states: int) -> Any:
    limits = developer.ExplicitModelBuilderOptions[float]()
    limits.exploration_state_limit = most_states + 1
    description = developer.SymbolicModelDescription(source)
    return developer.make_explicit_model_builder[float](description, options, exploration_options=limits).build()


def require_kind(model: Any) -> None:
    if (kind := str(model.model_type).rpartition(".")[2]) not in KINDS:
        raise ValueError(f"it holds a {kind}. Only an MDP or a DTMC can be imported")


def rewards_by_row(structure: Any, owners: list[int], rows: list[list[tuple[int, float]]]) -> dict[str, list[float]]:
    """Give the rewards for leaving a state and those for a step, by JANI's words for them."""
    steps = list(structure.state_action_rewards) if structure.has_state_action_rewards else [0.0] * len(owners)
    if structure.has_transition_rewards:
        for row in range(len(owners)):
            shares, earned = dict(rows[row]), structure.transition_rewards.get_row(row)
            steps[row] += sum(shares.get(move.column, 0) * move.value for move in earned)
    if not structure.has_state_rewards:
        return {"steps": steps}
    at_state = list(structure.state_rewards)
    return {"steps": steps, "exit": [at_state[state] for state in owners]}


def valuations(model: Any) -> dict[Any, list[Any]]:
    if not model.has_state_valuations():
        return {}
    known, found = model.state_valuations, {}
    for variable in known.get_all_variables():
        try:
            found[variable] = list(known.get_values_states(variable))
        except RuntimeError:  # It takes each real number for a fraction.
            found[variable] = list(known.get_double_values(variable))
    return found


def transient_names(source: Any) -> set[str]:
    """Name JANI's variables that are no part of a state, such as its rewards."""
    owners = [getattr(source, "global_variables", ()), *(one.variables for one in getattr(source, "automata", ()))]
    return {
        variable.expression_variable.name for variables in owners for variable in variables if variable.is_transient
    }


def evaluated(source: Any, name: str, values: dict[Any, list[Any]], size: int) -> list[Any]:
    """Work out a constant or a formula at each state. Storm gives a formula's meaning only inside a property."""
    [asked] = stormpy.parse_properties(f"P=? [F {name} = {name}]", source)
    expression = asked.get_raw_formula().subformula.subformula.get_expression().get_operand(0)
    constants = {constant.expression_variable: constant.definition for constant in source.constants}
    for _ in constants:  # One may be defined by another.
        expression = expression.substitute(constants)
    by_name = {variable.name: column for variable, column in values.items()}
    variables, manager = list(expression.get_variables()), source.expression_manager
    states = list(zip(*(by_name[variable.name] for variable in variables), strict=True)) or [()] * size
    results = {}
    for state in set(states):
        given = (manager.boolean(one) if isinstance(one, bool) else manager.integer(one) for one in state)
        there = expression.substitute(dict(zip(variables, given, strict=True)))
        results[state] = there.evaluate_as_bool() if expression.has_boolean_type() else there.evaluate_as_double()
    return [results[state] for state in states]


def as_text(columns: dict[str, list[Any]]) -> dict[str, list[str]]:
    return {name: [str(value).lower() for value in column] for name, column in sorted(columns.items())}


if __name__ == "__main__":
    try:
        reply = described(json.loads(Path(sys.argv[1]).read_text(encoding="utf-8")))
    except MemoryError:
        reply = {"error": "it needs more memory than there is. Use a smaller model"}
    except Exception as error:
        reply = {"error": str(error)}
    Path(sys.argv[2]).write_text(json.dumps(reply), encoding="utf-8")
