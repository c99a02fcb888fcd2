"""A user who searches the manual for the words of a warning finds its entry."""

import ast
import re

from tests.helpers import ROOT


def source_strings():
    """Return the package's string literals, with adjacent literals joined as Python joins them."""
    strings = []
    for path in (ROOT / "surrofuse").rglob("*.py"):
        source = path.read_text("utf-8")
        if "Doubt(" in source or "warnings.warn(" in source:
            nodes = ast.walk(ast.parse(source))
            strings += [str(node.value) for node in nodes if isinstance(node, ast.Constant)]
    return "\n".join(strings)


def test_each_entry_quotes_words_that_a_message_has():
    page = (ROOT / "vignettes" / "manual" / "reference" / "warnings.rst").read_text("utf-8")
    entries = page.partition("AssumptionWarning\n---")[2]
    first_paragraphs = re.findall(r"^\S.*\n((?:    .+\n)+)", entries, re.M)
    assert first_paragraphs
    assert [text for text in first_paragraphs if not text.startswith('    Message: "')] == []

    strings = source_strings()
    quotations = re.findall(r'"([^"]+)"', "".join(first_paragraphs))
    assert [words for words in quotations if words not in strings] == []
