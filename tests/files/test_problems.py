import pytest
from helpers import MOVE_HEADER, frequencies, shipped, small, without_model, write
from pytest import approx

import psrl_pyomo as psrl


@pytest.mark.safety
def test_a_misspelt_unsafe_state_is_refused_with_or_without_a_model():
    with pytest.raises(psrl.InputError, match="Did you mean 'ditch'"):
        psrl.load_problem(shipped("second-chance", unsafe=["dich"]))
    with pytest.raises(psrl.InputError, match="both 'ditch' and 'Ditch'"):
        psrl.load_problem(without_model(shipped("second-chance", unsafe=["Ditch"])))


@pytest.mark.safety
def test_a_gap_is_closed_only_where_it_cannot_matter_beside_p(cli):
    """The row that is missing holds a hazard of 9e-7. Over 100 steps that is a risk of 9e-5, and not 1e-6."""
    document = small([("s", "go", "s", 0.99), ("s", "go", "g", 0.01 - 9.1e-7), ("s", "go", "u", 1e-8)], p=1e-5)
    psrl.save_problem(document, "saved.json")
    for path in (write("p.json", document), "saved.json"):
        for command in ("solve", "check"):
            assert "could hide a risk of 9e-05" in cli(command, path, status=2).stderr
    assert psrl.solve(document, p=0.1).risk == approx(1e-6, rel=1e-3)
    with pytest.raises(psrl.InputError, match="matters beside p"):
        psrl.load_problem(small([("s", "go", "g", 1)], p=1e-6, start={"s": 1 - 9e-7}))


@pytest.mark.safety
@pytest.mark.parametrize("mark", ["\u200b", "\u200e", "\ufeff", "\u00ad", "\ufe0f"])
def test_an_invisible_character_does_not_make_an_unsafe_state_safe(mark):
    episodes = ["a,go,done\n"] * 80 + [f"a,go,{end}\n{end},reset,done\n" for end in ["trip", *[f"trip{mark}"] * 19]]
    log = write("log.csv", f"{MOVE_HEADER}\n" + "".join(episodes[at * 37 % 100] for at in range(100)))
    problem = psrl.import_problem(log, goal="done", unsafe="trip", start="a")
    assert psrl.certify(problem, frequencies(problem, log), log).risk_bound > 0.2
    with pytest.raises(psrl.InputError, match="cannot be seen"):
        psrl.load_problem(small([("s", "go", "u", 0.5), ("s", "go", f"u{mark}", 0.5), (f"u{mark}", "go", "g", 1)]))


def test_a_key_of_very_many_parts_is_refused_before_it_is_parsed(monkeypatch):
    monkeypatch.setattr("tomllib.loads", None)
    for text in ("a." * 30_000 + "a = 1", "[" + '"a" . ' * 30_000 + "a]", "x = {" + "a." * 30_000 + "a = 1}"):
        with pytest.raises(psrl.InputError, match="nested"):
            psrl.load_problem(write("p.toml", text))
