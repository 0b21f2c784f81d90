"""The tests here must stay as they were released, so those that search are marked from outside."""

from pathlib import Path

import pytest

SEARCHES = (
    "test_solve_takes_every_argument",
    "test_functions_and_arrays_state_problems",
    "test_a_problem_may_see_size_and_position",
    "test_a_solver_of_the_user_serves",
    "test_a_functional_of_the_user_serves_in_formulas",
    "test_a_run_that_was_cut_goes_on_to_its_optimum",
    "test_a_run_that_was_cut_late_keeps_what_it_had_reached",
    "test_a_run_goes_on_in_its_stage_and_from_its_shape",
    "test_a_stored_polygon_serves_as_a_start",
    "test_a_sweep_finds_its_jobs_again",
    "test_a_search_goes_on_for_a_given_time",
    "test_a_forward_model_gives_the_shape_with_standard_errors",
    "test_constructions_pieces_and_abilities_of_the_user_serve_in_formulas",
)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent == Path(__file__).parent and item.originalname in SEARCHES:
            item.add_marker(pytest.mark.ci)
