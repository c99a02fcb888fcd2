"""Whatever the input, a fit gives finite numbers or one of our errors, and changes no frame."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

import surrofuse as sf
from tests.helpers import KINDS, frames_for, make_design, make_model, silence

DTYPES = ["float32", "Float64", "float64[pyarrow]", "int8", "Int64", "bool", "boolean", "category"]
DTYPES += ["object", "string", "str", "datetime64[ns]", "complex"]
TERMS = ["x1", "x2", "site", "flag", "C(flag)", "x1:site", "site * flag", "I(x1**2)", "I(x2 > 0)"]
TERMS += ["bs(x1, df=4)", "cr(x2, df=3)", "standardize(x1)", "exp(x1)", "C(site, Sum)", "0"]
ODD_TERMS = ["log(x1)", "t", "I(1 / flag)", "I(x1 * site)", "age", "x1**2", "center(site)", "-1"]
PLAIN_TERMS = ["x1", "x2", "site", "flag", "C(flag)", "I(x1**2)", "I(x2 > 0)", "standardize(x1)"]
LOSSLESS = ["Float64", "float64[pyarrow]", "object"]
columns = st.sampled_from(["x1", "x2", "s", "t", "y", "site", "flag"])
edits = st.one_of(
    st.tuples(st.just("cast"), columns, st.sampled_from(DTYPES)),
    st.tuples(st.just("put"), columns, st.sampled_from([np.nan, None, np.inf, "", "?", 1e300, 50])),
    st.tuples(st.just("scale"), columns, st.sampled_from([0, 1e-200, 1e-9, 1e9, 1e200])),
    st.tuples(st.just("index"), columns, st.sampled_from([["site"], ["site", "flag"]])),
    st.tuples(st.just("head"), columns, st.sampled_from([1, 4, 9, 20])),
)


def edit(frame, action, name, value):
    if name not in frame:
        return frame
    try:
        with silence():
            if action == "cast":
                return frame.astype({name: value})
            if action == "put":
                return frame.assign(
                    **{name: frame[name].mask(np.arange(len(frame)) % 11 == 0, value)}
                )
            if action == "scale":
                return frame.assign(**{name: frame[name] * value})
    except Exception:  # pandas cannot make this frame, so no user has it
        return frame
    return frame.set_index(value, drop=False) if action == "index" else frame.head(value)


@pytest.mark.slow
@settings(max_examples=400)
@given(
    seed=st.integers(0, 99),
    kind=st.sampled_from(KINDS),
    model=st.sampled_from(
        [("gaussian", None), ("count", "poisson"), ("positive", "gamma")]
        + [("binary", family) for family in (None, "firth", "probit")]
    ),
    changes=st.lists(st.tuples(st.sampled_from([[0], [1], [0, 1]]), edits), max_size=3),
    terms=st.lists(st.sampled_from(TERMS * 4 + ODD_TERMS), min_size=1, max_size=3),
    missing=st.sampled_from(["drop", "drop", "raise"]),
    normalize=st.booleans(),
    cov_type=st.sampled_from([None, "plugin", "sandwich", "bootstrap"]),
)
def test_finite_or_refused(seed, kind, model, changes, terms, missing, normalize, cov_type):
    data = list(frames_for(kind, model[0], n_rct=50, share=0.7, n_obs=90, seed=seed))
    for places, change in changes:
        for place in places:
            data[place] = edit(data[place], *change)
    before = [frame.copy(deep=True) for frame in data]
    options = {"family": model[1], "missing": missing, "normalize": normalize}
    try:
        with silence(sf.FusionWarning):
            design = make_design(*data)
            assert len(design.data) == sum(map(len, data))
            estimator = make_model(kind, design, x=" + ".join(terms), **options)
            fit = estimator.fit(cov_type, n_boot=20 if cov_type else None, seed=0)
    except sf.FusionError:
        event("refused")
        harmless = all(change[0] == "index" or change[2] in LOSSLESS for _, change in changes)
        assert not (harmless and set(terms) <= set(PLAIN_TERMS)), "A sound input was refused."
    else:
        event("fitted")
        assert np.isfinite(fit.summary_frame()).all(axis=None)
        assert np.isfinite(fit.variance_components).all()
        assert fit.summary().as_text().isascii()
    for frame, original in zip(data, before, strict=True):
        pd.testing.assert_frame_equal(frame, original, check_exact=True)
