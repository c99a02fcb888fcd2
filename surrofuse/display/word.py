"""A document as a Word file, with real tables and heading styles. It needs python-docx."""

import io
import re
from collections.abc import Sequence
from datetime import datetime, timezone
from typing import Any

import docx
import numpy as np
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt

from surrofuse.arrays import Array
from surrofuse.display.document import Document, Item, Picture
from surrofuse.display.tables import Table, cell_text

TEXT_INCHES, CHARACTERS = 6.5, 105
"""The width of the text, and how many characters of a 9-point table fit in it."""
PAGE_INCHES = 8.3
"""The height of the text, less a caption."""
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def word_file(document: Document) -> bytes:
    """The whole file."""
    file, saved = docx.Document(), io.BytesIO()
    file.sections[0].left_margin = file.sections[0].right_margin = Inches(1)
    about = file.core_properties
    about.title, about.author, about.comments = _legal(document.title)[:255], "", ""
    about.created = about.modified = datetime.now(timezone.utc).replace(microsecond=0)
    about.last_modified_by = ""
    file.styles.add_style("Table Text", WD_STYLE_TYPE.PARAGRAPH).font.size = Pt(9)
    file.add_heading(_legal(document.title), 0)
    for heading, items in document.numbered():
        file.add_heading(_legal(heading), 1)
        for item in items:
            _add(file, item)
    file.save(saved)
    return saved.getvalue()


def _add(file: Any, item: Item) -> None:
    if isinstance(item, str):
        _add_text(file.add_paragraph(), item)
    elif isinstance(item, Picture):
        shape = file.add_picture(io.BytesIO(item.png), Inches(min(item.inches, TEXT_INCHES)))
        shrink = min(Inches(PAGE_INCHES) / shape.height, 1)
        shape.width, shape.height = int(shape.width * shrink), int(shape.height * shrink)
        file.paragraphs[-1].paragraph_format.keep_with_next = True
        file.add_paragraph(_legal(item.caption), "Caption")
    else:
        if item.title:
            file.add_paragraph(_legal(item.title), "Caption").paragraph_format.keep_with_next = True
        for place, table in enumerate(item.tables):
            if place:  # Word joins two tables that touch
                file.add_paragraph().paragraph_format.space_after = Pt(0)
            _add_table(file, table)
        for place, note in enumerate(item.notes or [""]):
            paragraph = file.add_paragraph()
            _add_text(paragraph, note).font.size = Pt(8.5)
            paragraph.paragraph_format.space_before = Pt(3)
            paragraph.paragraph_format.space_after = Pt(10 * (place >= len(item.notes) - 1))


def _add_text(paragraph: Any, text: str) -> Any:
    """Add one run. Word would break a line after a minus sign, so that is a non-breaking hyphen."""
    first, *others = re.split(r"(?<=[\s(\[])-(?=\d)", _legal(" ".join(text.splitlines())))
    run = paragraph.add_run(first)
    for part in others:
        run._r.append(OxmlElement("w:noBreakHyphen"))
        run.add_text(part)
    return run


def _add_table(file: Any, table: Table) -> None:
    rows = [[_legal(cell_text(cell)) for cell in row] for row in (table.header, *table.rows)]
    widths = _widths(rows, table.align)
    size = Pt(max(int(18 * min(CHARACTERS / widths.sum(), 1)) / 2, 7))
    inches = [Inches(TEXT_INCHES * width / widths.sum()) for width in widths]
    grid = file.add_table(len(rows), len(inches))
    grid.autofit, style = False, file.styles["Table Text"]
    for column, width in zip(grid.columns, inches, strict=True):
        column.width = width
    for place, (texts, row) in enumerate(zip(rows, grid.rows, strict=True)):
        last = place == len(rows) - 1
        for text, cell, how, width in zip(texts, row.cells, table.align, inches, strict=True):
            cell.width, paragraph = width, cell.paragraphs[0]
            run, layout = paragraph.add_run(text.removeprefix("  ")), paragraph.paragraph_format
            paragraph.style, run.font.size, run.bold = style, size, place == 0
            layout.line_spacing = 1
            layout.space_before = layout.space_after = Pt(1)
            layout.left_indent = Pt(9 * text.startswith("  "))
            layout.keep_with_next = len(rows) < 25 and not last
            layout.alignment = WD_ALIGN_PARAGRAPH.RIGHT if how == "r" else WD_ALIGN_PARAGRAPH.LEFT
            _rule(cell, ["top", "bottom"] if place == 0 else ["bottom"] * last)
    # python-docx has no call that repeats a header on each page, or that draws a rule.
    grid.rows[0]._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))


def _widths(rows: Sequence[Sequence[str]], align: str) -> Array:
    """In characters. Numbers stay on one line, but a header and a long text may wrap."""
    return np.array(
        [
            4
            + max(
                0,
                *(1.25 * len(word) for word in head.split()),  # it is bold
                min(max(map(len, body), default=0), 45 if how == "w" else 34),
            )
            for (head, *body), how in zip(zip(*rows, strict=True), align, strict=True)
        ]
    )


def _rule(cell: Any, sides: Sequence[str]) -> None:
    borders = OxmlElement("w:tcBorders")
    for side in sides:
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
    if sides:
        cell._tc.get_or_add_tcPr().append(borders)


def _legal(text: str) -> str:
    return _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", text)
