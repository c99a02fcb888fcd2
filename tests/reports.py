"""Read a report back, in either format."""

import html
import re

import docx


def read_back(path):
    """The headings, the tables' rows, all the text, and the number of figures."""
    if path.suffix == ".docx":
        file = docx.Document(path)
        rows = [[cell.text for cell in row.cells] for table in file.tables for row in table.rows]
        headings = [p.text for p in file.paragraphs if p.style.name == "Heading 1"]
        text = " ".join([p.text for p in file.paragraphs] + [cell for row in rows for cell in row])
        return headings, rows, text, len(file.inline_shapes)
    page = path.read_text("utf-8")
    assert not re.search(r"<script|<link|(src|href)=.(?!data:)", re.sub(r"&lt;.*?&gt;", "", page))

    def inside(tag, text):
        return [
            html.unescape(re.sub("</?span>", "", t)).strip()
            for t in re.findall(rf"<{tag}(?: [^>]*)?>(.*?)</{tag}>", text)
        ]

    rows = [inside("t[dh]", row) for row in re.findall("<tr>(.*?)</tr>", page)]
    return (
        inside("h2", page),
        rows,
        html.unescape(re.sub("<[^>]*>", " ", re.sub("</?span>", "", page))),
        page.count("<img"),
    )
