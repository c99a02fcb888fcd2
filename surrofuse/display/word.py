"""Render a written report as a Word file, with editable tables and Word's own heading styles.

This module needs the optional package python-docx, so it is imported only when it is used. In that
package, a "run" is a piece of a paragraph whose text all has the same font.
"""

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
from surrofuse.display.document import Document, Picture
from surrofuse.display.tables import INDENT, RIGHT, WRAPPED, Page, Table, cell_text

TEXT_WIDTH_INCHES = 6.5
"""The width of a page between its margins."""

MAX_PICTURE_HEIGHT_INCHES = 8.3
"""The height of a page between its margins, minus room for a caption."""

TABLE_STYLE = "Table Text"
TABLE_FONT_POINTS = 9
MIN_TABLE_FONT_POINTS = 7

CHARACTERS_PER_LINE = 105
"""This many characters fit across a table in the usual font. A wider table gets a smaller font."""

LONG_TABLE_ROWS = 25
"""A table with fewer rows than this is kept on one page."""

_NOT_ALLOWED_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

_HYPHEN_AS_MINUS = re.compile(r"(?<=[\s(\[])-(?=\d)")
"""This matches the hyphen of a negative number that follows a space or an opening bracket."""


def render_word_file(document: Document) -> bytes:
    """Return the contents of the .docx file."""
    word_file = _create_word_file(_xml_safe(document.title))
    for heading, items in document.numbered_sections():
        word_file.add_heading(_xml_safe(heading), 1)
        for item in items:
            if isinstance(item, str):
                _add_text(word_file.add_paragraph(), item)
            elif isinstance(item, Picture):
                _add_picture(word_file, item)
            else:
                _add_tables(word_file, item)
                _add_notes(word_file, item.notes)
    buffer = io.BytesIO()
    word_file.save(buffer)
    return buffer.getvalue()


def _create_word_file(title: str) -> Any:
    """Return a python-docx document that has its margins, properties, styles and title."""
    word_file = docx.Document()
    word_file.sections[0].left_margin = Inches(1)
    word_file.sections[0].right_margin = Inches(1)

    # These replace the properties of python-docx's template. A property holds 255 characters.
    now = datetime.now(timezone.utc).replace(microsecond=0)
    properties = word_file.core_properties
    properties.title = title[:255]
    properties.author = ""
    properties.comments = ""
    properties.created = now
    properties.modified = now
    properties.last_modified_by = ""

    table_style = word_file.styles.add_style(TABLE_STYLE, WD_STYLE_TYPE.PARAGRAPH)
    table_style.font.size = Pt(TABLE_FONT_POINTS)
    word_file.add_heading(title, 0)
    return word_file


def _add_text(paragraph: Any, text: str) -> Any:
    """Add text to a paragraph as one run, and return the run.

    Word would break a line after the hyphen of a negative number, so a non-breaking one is used.
    """
    one_line = _xml_safe(" ".join(text.splitlines()))
    first, *after_hyphens = _HYPHEN_AS_MINUS.split(one_line)
    run = paragraph.add_run(first)
    for part in after_hyphens:
        run._r.append(OxmlElement("w:noBreakHyphen"))
        run.add_text(part)
    return run


def _add_picture(word_file: Any, picture: Picture) -> None:
    """Add a picture above its caption, and shrink it if the two would not fit on one page."""
    width = Inches(min(picture.width_inches, TEXT_WIDTH_INCHES))
    shape = word_file.add_picture(io.BytesIO(picture.png), width)
    scale = min(Inches(MAX_PICTURE_HEIGHT_INCHES) / shape.height, 1)
    shape.width = int(shape.width * scale)
    shape.height = int(shape.height * scale)
    word_file.paragraphs[-1].paragraph_format.keep_with_next = True
    word_file.add_paragraph(_xml_safe(picture.caption), "Caption")


def _add_tables(word_file: Any, page: Page) -> None:
    """Add a page's tables, with its title as their caption."""
    if page.title:
        caption = word_file.add_paragraph(_xml_safe(page.title), "Caption")
        caption.paragraph_format.keep_with_next = True
    for position, table in enumerate(page.tables):
        if position > 0:
            # Word joins two tables that touch, so an empty paragraph separates them.
            word_file.add_paragraph().paragraph_format.space_after = Pt(0)
        _add_table(word_file, table)


def _add_notes(word_file: Any, notes: Sequence[str]) -> None:
    """Add the notes below a table, followed by a gap. Without notes, add only the gap."""
    if not notes:
        notes = [""]
    for position, note in enumerate(notes):
        is_last = position == len(notes) - 1
        paragraph = word_file.add_paragraph()
        run = _add_text(paragraph, note)
        run.font.size = Pt(8.5)
        paragraph.paragraph_format.space_before = Pt(3)
        paragraph.paragraph_format.space_after = Pt(10 if is_last else 0)


def _add_table(word_file: Any, table: Table) -> None:
    """Add a table as journals print it, with a rule above and below the header and at the end."""
    rows = []
    for cells in (table.header, *table.rows):
        rows.append([_xml_safe(cell_text(cell)) for cell in cells])
    characters = _characters_per_column(rows, table.align)
    font_size = _font_size(characters.sum())
    widths = [Inches(TEXT_WIDTH_INCHES * needed / characters.sum()) for needed in characters]

    word_table = word_file.add_table(len(rows), len(widths))
    word_table.autofit = False
    for column, width in zip(word_table.columns, widths, strict=True):
        column.width = width

    style = word_file.styles[TABLE_STYLE]
    for position, (texts, row) in enumerate(zip(rows, word_table.rows, strict=True)):
        is_header = position == 0
        is_last = position == len(rows) - 1
        for text, cell, alignment, width in zip(texts, row.cells, table.align, widths, strict=True):
            cell.width = width
            paragraph = cell.paragraphs[0]
            paragraph.style = style
            paragraph.paragraph_format.keep_with_next = len(rows) < LONG_TABLE_ROWS and not is_last
            run = _add_cell_text(paragraph, text, alignment)
            run.font.size = font_size
            run.bold = is_header
            if is_header:
                _add_rules(cell, ["top", "bottom"])
            elif is_last:
                _add_rules(cell, ["bottom"])

    # This repeats the header on each page. python-docx has no method for that.
    word_table.rows[0]._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))


def _add_cell_text(paragraph: Any, text: str, alignment: str) -> Any:
    """Fill a cell's paragraph, set its spacing, indent and alignment, and return the new run."""
    layout = paragraph.paragraph_format
    layout.line_spacing = 1
    layout.space_before = Pt(1)
    layout.space_after = Pt(1)
    layout.left_indent = Pt(9 if text.startswith(INDENT) else 0)
    layout.alignment = WD_ALIGN_PARAGRAPH.RIGHT if alignment == RIGHT else WD_ALIGN_PARAGRAPH.LEFT
    return paragraph.add_run(text.removeprefix(INDENT))


def _characters_per_column(rows: Sequence[Sequence[str]], align: str) -> Array:
    """Return the width that each column needs, in characters. The first row is the header.

    Numbers stay on one line, but a heading or a long text may wrap between words.
    """
    padding = 4
    bold_width = 1.25  # The header is bold, so its characters are wider.
    widths = []
    for (heading, *body), alignment in zip(zip(*rows, strict=True), align, strict=True):
        longest_word = max(map(len, heading.split()), default=0)
        longest_cell = max(map(len, body), default=0)
        wrap_at = 45 if alignment == WRAPPED else 34
        widths.append(padding + max(bold_width * longest_word, min(longest_cell, wrap_at)))
    return np.array(widths)


def _font_size(n_characters: float) -> Pt:
    """Return the font size at which a row of this many characters fits, within the limits."""
    scale = min(CHARACTERS_PER_LINE / n_characters, 1)
    # Word measures fonts in half points.
    half_points = int(2 * TABLE_FONT_POINTS * scale)
    return Pt(max(half_points / 2, MIN_TABLE_FONT_POINTS))


def _add_rules(cell: Any, sides: Sequence[str]) -> None:
    """Draw a thin line along the given sides of a cell. python-docx has no method for that."""
    borders = OxmlElement("w:tcBorders")
    for side in sides:
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
    cell._tc.get_or_add_tcPr().append(borders)


def _xml_safe(text: str) -> str:
    """Replace the characters that a Word file cannot hold, such as most control characters."""
    return _NOT_ALLOWED_IN_XML.sub("\N{REPLACEMENT CHARACTER}", text)
