"""Programs written against the release keep working, and keep their numbers."""

import json

import pytest

from tests.project.released import RECORD, observe


@pytest.mark.slow
def test_the_released_names_and_numbers_are_kept():
    now = observe()
    for group, then in json.loads(RECORD.read_text()).items():
        kept = {key: now[group].get(key) for key in then}
        if not group.startswith("interface"):
            then = pytest.approx(then, rel=1e-6, abs=1e-9, nan_ok=True)
        assert kept == then, group
