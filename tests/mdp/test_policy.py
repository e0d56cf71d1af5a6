import psrl_pyomo as psrl


def test_a_controller_changes_table_at_the_first_unsafe_state():
    space = psrl.load_problem("second-chance").task.space
    controller = psrl.Policy.from_tables(space, {"home": {"slow": 1}}, {"home": {"fast": 1}}).controller(0)
    assert [controller.act(state) for state in ("home", "ditch", "home")] == ["slow", "climb", "fast"]
