"""The costly cases that repeat what a cheaper one shows. Only `--cases all` runs them.

Each key says what stays in the usual run. Under it are the tests, each with a regular expression
for the start of the cases that leave. Every test keeps at least one case.
"""

import re

REPEATS = {
    "The oldest and the newest architecture each compile every kernel, one in each dtype.": {
        "test_every_kernel_compiles_without_a_spill": "12.9-80|13.5-75|13.5-90",
    },
    "The same test runs on fewer random models.": {
        "test_each_point_has_its_own_certain_inputs": "20]",
        "test_the_stated_errors_hold": "12]",
        "test_the_stated_errors_hold_on_random_networks": "24]",
    },
    "NumPy runs the same core on these cases, and JAX runs it on the tables of reference values.": {
        "test_a_saturated_unit_keeps_its_digits": "jax-portable-(sigmoid|softplus|tanh-16)",
        "test_against_mpmath": "jax-portable-(Leaky|gelu)",
        "test_an_input_that_a_budget_misses": "jax-portable",
        "test_every_library": "float64-jax-portable|jax-portable-float64",
        "test_invalid_entries": "jax-portable-float64",
        "test_large_matrices_on_jax": "float32",
        "test_relu6_far_wider_or_narrower_than_its_slope": "jax-portable",
        "test_the_table_and_the_hardest_rows": "jax-portable-float64",
        "test_where_there_is_no_float64": "case[12]-portable",
    },
    "The other cases take the same path through JAX's derivatives.": {
        "test_forward_mode_and_second_derivatives": "jax-3",
        "test_gradients_in_jax": "effects|labels|sums",
        "test_jax_without_float64": "joint",
        "test_second_derivatives_of_smooth_layers": "jax-tanh",
    },
    "The other cases take the same path through torch.compile.": {
        "test_derivatives_of_torch_func_leave_the_graph_and_are_right": "jacfwd",
        "test_every_function_and_its_gradient_compiles_whole": "True",
        "test_points_and_weights_of_every_usual_kind": "bfloat16-t|float32-(double|float|tensor)",
        "test_torch_compile_takes_one_graph": "network-(certain|effects|lognormal|singular)",
    },
    "Another smooth activation crosses the same switches, and GELU keeps its table.": {
        "test_both_sides_of_every_switch": "float64-gelu",
        "test_against_the_stacked_layer": "numpy-portable-70-tanh",
    },
    "The other data set runs the same script.": {
        "test_the_papers_experiment": "battery",
    },
}

_CASES = {test: cases for tests in REPEATS.values() for test, cases in tests.items()}


# On the simulator, each operation of the core on CuPy is a kernel to compile. NumPy runs the same
# core on every case, so CuPy keeps only its accuracy and the sampler, which has no CUDA kernel.
_KEPT_ON_SIMULATED_CUPY = "test_accuracy", "test_special", "test_estimate", "test_fixed_draws"


def is_exhaustive(item):
    test, _, case = item.name.partition("[")
    if item.config.option.simulate and "cupy-portable" in case:
        return item.path.stem not in _KEPT_ON_SIMULATED_CUPY
    is_listed = test in _CASES and re.match(_CASES[test], case)
    return bool(is_listed and item.get_closest_marker("slow"))
