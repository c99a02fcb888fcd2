"""The size thresholds that select another code path, with values that small data exceed.

The manual's layout page says what each one does. A key is a module's path and a constant's name.
"""

import sys
from importlib import import_module
from inspect import getsource

EXACT = {
    ("simulation/study.py", "MAX_BATCH_ROWS"): 1_500,
    ("simulation/study.py", "MAX_BATCH_DRAWS"): 2,
    ("pooling/completed_fits.py", "MAX_STORED_CELLS"): 0,
    ("pooling/completed_fits.py", "MAX_CACHED_CELLS"): 0,
    # Two imputations of the test study then form a stack, unless an option rules stacks out.
    ("effects/stacks.py", "MAX_STACK_CELLS"): 15_000,
    ("effects/stacks.py", "MIN_STACK_CAPACITY"): 2,
    ("effects/stacks.py", "MIN_VARIANTS_PER_FIT"): 1,
    ("effects/stacks.py", "MIN_VARIANTS_IN_ALL"): 2,
    ("effects/sensitivity.py", "SHIFTS_PER_BATCH"): 2,
    ("effects/tipping.py", "MAX_KEPT_CELLS"): 0,
    ("inference/variance.py", "MAX_BATCH_CELLS"): 0,
    ("fitting/submodel.py", "MAX_CACHED_CELLS"): 0,
    ("fitting/solver_choice.py", "MAX_STATSMODELS_CELLS"): 0,
    ("models/newton.py", "MANY_ROWS"): 20,
    ("models/pseudo_outcomes.py", "BATCH_CELLS"): 0,
    ("models/linalg/regressors.py", "MAX_PRODUCT_CELLS"): 0,
    ("models/linalg/regressors.py", "CPU_CACHE_CELLS"): 0,
    ("models/linalg/regressors.py", "FEW_REPLICATES"): 1,
    ("formulas/building.py", "SHARED_CELLS"): 0,
    ("arrays.py", "CHUNK_ROWS"): 200,
}
"""These thresholds change the results only by rounding."""

INEXACT = {
    ("pooling/impute_and_fit.py", "MAX_BATCH_CELLS"): 1,
    ("diagnostics/input_checks.py", "ENOUGH_ROWS"): 200,
    ("inference/variance_methods/bootstrap.py", "BATCH_CELLS"): 4_000,
    ("inference/variance_methods/bootstrap.py", "MAX_BATCH_SIZE"): 5,
    ("imputation/model_selection.py", "MAX_SEARCH_CELLS"): 100,
    ("imputation/sampler/slice_sampling.py", "PROPOSALS_PER_BATCH"): 1,
    ("problem/follow_up.py", "MAX_CELLS"): 0,
    ("models/firth.py", "MAX_EXACT_COST"): 0,
}
"""These thresholds change the random draws, or select an approximation."""

NOT_LOWERED = [
    ("models/linalg/sparse.py", "MIN_SPARSE_COLUMNS"),
    ("models/linalg/sparse.py", "MIN_ROWS"),
    ("models/linalg/sparse.py", "MAX_DENSITY"),
]
"""The test study has no sparse columns. tests/models/test_large_data.py tests that path."""


def module_at(path):
    """Import the package's module that has this path."""
    return import_module("surrofuse." + path.removesuffix(".py").replace("/", "."))


def lower(monkeypatch, thresholds):
    """Set each threshold in the module that defines it, and in every module that imports it."""
    modules = [module for name, module in sys.modules.items() if name.startswith("surrofuse.")]
    for (path, name), lowered in thresholds.items():
        default = getattr(module_at(path), name)
        monkeypatch.setattr(module_at(path), name, lowered)
        for module in modules:
            # Another module may define a constant of its own with the same name and value.
            if vars(module).get(name) is default and f"\n{name} = " not in getsource(module):
                monkeypatch.setattr(module, name, lowered)
