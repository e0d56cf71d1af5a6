import tomllib

import pytest
from helpers import ROOT

pytestmark = pytest.mark.safety


def test_the_old_text_of_each_mutant_occurs_exactly_once():
    # This reads the checkout and not the imported package, or it would kill every mutant by itself.
    for mutant in tomllib.loads((ROOT / "scripts" / "safety_mutants.toml").read_text(encoding="utf-8"))["mutant"]:
        assert (ROOT / "psrl_pyomo" / mutant["file"]).read_text(encoding="utf-8").count(mutant["old"]) == 1, mutant
        assert mutant["new"] != mutant["old"]
