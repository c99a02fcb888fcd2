import pytest

from surrofuse.display.document import Picture
from tests.reports import read_back


@pytest.fixture
def read(tmp_path, monkeypatch):
    """A result's report as rows by their first cell, and as text. Its figures are not drawn."""
    monkeypatch.setattr(Picture, "draw", lambda draw, size, caption: f"Figure. {caption}")

    def run(fit, **options):
        _, rows, text, _ = read_back(fit.report(tmp_path / "report.html", **options))
        assert "could not be completed" not in text
        return {row[0]: row[1:] for row in rows}, " ".join(text.split())

    return run
