"""Check a fitted analysis: its warnings, the studies' overlap, and tests of the assumptions.

Most files hold one kind of check. A check yields its warnings as `Doubt` objects, which are raised
or printed later. `fit_warnings.py` runs the checks on one fit, and `result_warnings.py` collects
the warnings of a result, which may combine several fits.
"""
