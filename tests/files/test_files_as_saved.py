"""Files as people, Windows and spreadsheets save them give the clean file's result."""

import csv
import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from helpers import MANY, read_counts, sampled, shipped, small, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.files.rows import write_counts
from psrl_pyomo.files.writing import problem_document
from psrl_pyomo.mdp.names import parse_number


def table(rows, delimiter=",", line_end="\n"):
    return "".join(delimiter.join(map(str, row)) + line_end for row in rows)


def floated(rows, mark="."):
    return [rows[0], *([f"{row[0]}{mark}0", row[1], f"{row[2]}{mark}0", row[3]] for row in rows[1:])]


VARIANTS = {
    "semicolons and decimal commas": lambda rows: table(rows, ";").replace(".", ",").encode(),
    "tabs": lambda rows: table(rows, "\t").encode(),
    "BOM and CRLF": lambda rows: table(rows, line_end="\r\n").encode("utf-8-sig"),
    "old Mac line ends": lambda rows: table(rows, line_end="\r").encode(),
    "UTF-16": lambda rows: table(rows, "\t", "\r\n").encode("utf-16"),
    "UTF-16 with no BOM": lambda rows: table(rows).encode("utf-16-le"),
    "Windows-1252 title": lambda rows: ("Café export,,,\n,,,\n" + table(rows)).encode("cp1252"),
    "header case and spaces": lambda rows: table(
        [[f" {h.title().replace('_', ' ')} " for h in rows[0]], *rows[1:]]
    ).encode(),
    "empty rows": lambda rows: table(rows, line_end="\n\n,,,\n").encode(),
    "quoted and padded": lambda rows: table([[f'"{cell}"' for cell in row] for row in rows], ", ").encode(),
    "3.0 for 3": lambda rows: table(floated(rows)).encode(),
    "3,0 for 3": lambda rows: table(floated(rows, ","), ";").encode(),
    "other columns, reversed": lambda rows: table([["note", *row[::-1], ""] for row in rows]).encode(),
    "sep line": lambda rows: ("sep=;\n" + table(rows, ";")).encode(),
    "gzip": lambda rows: gzip.compress(table(rows).encode()),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_logs_and_transition_tables(variant):
    task = psrl.load_problem("paper").task
    Path("log.csv").write_bytes(VARIANTS[variant](list(csv.reader(MANY.read_text().splitlines()))))
    assert read_counts(task, "log.csv").rows() == read_counts(task, MANY).rows()
    assert psrl.import_problem("log.csv", goal="5", unsafe="4").task.space.matches(task.space)
    rows = [["state", "action", "next_state", "probability"], *shipped("paper")["transitions"]]
    Path("moves.csv").write_bytes(VARIANTS[variant](rows))
    assert psrl.solve(write("p.json", shipped("paper", transitions="moves.csv"))).cost == approx(-0.396875)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_json_and_toml_in_other_encodings(encoding):
    document = shipped("second-chance", name="café")
    Path("p.json").write_bytes(
        json.dumps(document, ensure_ascii=False, indent=1).replace("\n", "\r\n").encode(encoding)
    )
    Path("p.toml").write_bytes(
        "".join(f"{k} = {json.dumps(v, ensure_ascii=False)}\r\n" for k, v in document.items()).encode(encoding)
    )
    for path in ("p.json", "p.toml"):
        assert problem_document(psrl.load_problem(path)) == problem_document(psrl.load_problem(document))


@pytest.mark.parametrize(
    ("text", "value"),
    [("1/4", 0.25), ("0,25", 0.25), ("25 %", 0.25), ("−2.5E-1", -0.25), ("1,234.5", 1234.5), ("1.234,5", 1234.5)]
    + [("1 234", 1234), ("1,234,567", 1234567), ("0,333", 0.333), ("(2.5)", -2.5)],
)
def test_numbers(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize("text", ["1,234", "1/0", "nan", "inf", "1_0", "1.2.3", "03-Jan", "", True])
def test_numbers_that_are_not_guessed_at(text):
    with pytest.raises(psrl.InputError):
        parse_number(text)


@pytest.mark.parametrize(("third", "reported"), [("1/3", False), (0.333, True), (0.33, True), (0.3333333, True)])
def test_rounded_probabilities_are_renormalised_and_reported(third, reported, caplog):
    assert psrl.solve(small([("s", "go", y, third) for y in "sug"], p=1)).risk == approx(0.5)
    assert ("renormalised 1" in caplog.text) == reported


def test_a_name_spelt_two_ways_in_one_column_is_ambiguous():
    write("moves.csv", "state,action,next_state,probability\ns,go,3,0.5\ns,go,3.0,0.5\n3,go,g,1\n")
    with pytest.raises(psrl.InputError, match="'3.0' may or may not be"):
        psrl.load_problem(small([]) | {"transitions": "moves.csv"})


NAMES = ["007", "7", "7.0", "NA", "é", "e\u0301", "状態", "=1+1", "'=1+1", "-1", "@x", 'a,"b"', "<b>$x^$", "#", "state"]


def awkward():
    moves = [(x, a, y, 0.999) for x, y in zip(NAMES, [*NAMES[1:], "g"], strict=True) for a in NAMES[:2] + NAMES[7:9]]
    moves += [(x, a, "u", 0.001) for x, a, _, _ in moves]
    return small(
        moves,
        [(x, a, len(a)) for x, a, y, _ in moves if y == "u"],
        start="007",
        name=NAMES[-3],
        states=[*NAMES, "g", "u"],
    )


def test_awkward_names_survive_every_format():
    problem = psrl.load_problem(awkward())
    assert problem.task.space.names(problem.task.space.living) == NAMES
    for path in ("p.json", "p.json.gz"):
        psrl.save_problem(problem, path)
        assert problem_document(psrl.load_problem(path)) == problem_document(problem)
    counts = sampled(problem, 10**5)
    write_counts(counts, "log.csv")
    assert read_counts(problem.task, "log.csv").rows() == counts.rows()
    found = psrl.plan(problem, "log.csv")
    for path in ("policy.json", "policy.csv"):
        psrl.save_policy(found.policy, path)
        assert np.array_equal(psrl.load_policy(path, problem).before, found.policy.before)
    psrl.save_certificate(found.certificate, "c.json")
    assert psrl.verify("c.json", problem).holds
    assert psrl.learn(problem, log="log.csv", episodes=5, out="run").problem.task.space.matches(problem.task.space)
    for path in ("log.csv", "policy.csv"):
        cells = {cell for row in csv.reader(Path(path).read_text(encoding="utf-8").splitlines()) for cell in row}
        assert {cell for cell in cells if cell.startswith(("=", "+", "-", "@"))} == {"-1"}


def test_a_state_in_scientific_form_matches_only_if_no_digit_is_lost():
    task = psrl.load_problem(small([("s", "go", "12", 0.5), ("s", "go", "1200", 0.5)], goal=[12], unsafe=[1200])).task
    assert read_counts(task, write("a.csv", "state,action,next_state\ns,go,1.2E+01\n")).rows() == [("s", "go", "12", 1)]
    with pytest.raises(psrl.InputError, match="unknown state"):
        read_counts(task, write("b.csv", "state,action,next_state\ns,go,1.2E+03\n"))


def test_a_living_state_that_looks_like_an_unsafe_one_needs_the_users_word():
    problem = small([("s", "go", "u", 0.5), ("s", "go", "U", 0.5), ("U", "go", "g", 1)])
    with pytest.raises(psrl.InputError, match="both 'U' and 'u'"):
        psrl.load_problem(problem)
    assert psrl.load_problem(problem | {"states": ["s", "U", "u", "g"]}).task.space.n_states == 4
    log = write("log.csv", "state,action,next_state\ns,go,u\ns,go,U\nU,go,g\n")
    with pytest.raises(psrl.InputError, match="both 'u' and 'U'"):
        psrl.import_problem(log, goal="g", unsafe="u")
    assert psrl.import_problem(log, goal="g", unsafe="u", assume="case").task.space.n_states == 4


def test_a_decomposed_accent_matches_the_declared_name():
    task = psrl.load_problem(small([("s", "é", "g", 0.5), ("s", "é", "u", 0.5)])).task
    assert read_counts(task, write("log.csv", "state,action,next_state\ns,e\u0301,g\n")).rows() == [("s", "é", "g", 1)]
