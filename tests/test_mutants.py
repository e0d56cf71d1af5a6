import pytest
from helpers import write
from mutants import Mutant, located, read_table

pytestmark = pytest.mark.safety


def test_each_mutant_has_one_place_and_changes_it():
    # This reads the checkout and not the imported package, or it would kill every mutant by itself.
    assert all(mutant.new != mutant.old for mutant in map(located, read_table()))


def test_a_mutant_follows_its_code_through_a_move_and_a_renaming(tmp_path):
    write("moved.py", "def bound(mean, width, weights):\n    return weights @ (mean + width)\n")
    mutant = Mutant("gone.py", "return weights @ (mean + radius)", "return weights @ (mean - radius)")
    assert located(mutant, tmp_path) == Mutant(
        "moved.py", "return weights @ (mean + width)", "return weights @ (mean - width)"
    )
    with pytest.raises(LookupError):
        located(Mutant("moved.py", "return weights @ (mean * width)", "return 0"), tmp_path)
