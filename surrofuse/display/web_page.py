"""Render a written report as one HTML file, which contains its own styles and images."""

import base64
import html

from surrofuse.display.as_html import render_table_contents
from surrofuse.display.document import Document, Picture
from surrofuse.display.tables import Page

CSS_PIXELS_PER_INCH = 96

_STYLE = """
body { font: 16px/1.5 Georgia, serif; color: #1a1a1a; max-width: 54em; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
h1, h2, table, figcaption, .note { font-family: Helvetica, Arial, sans-serif }
h1 { font-size: 1.6em; line-height: 1.25 } h2 { font-size: 1.2em; margin-top: 1.8em }
.wide { overflow-x: auto; margin: 1em 0 0.4em }
table { border-collapse: collapse; width: 100%; font-size: 0.85em; border-bottom: 1.5px solid;
  font-variant-numeric: tabular-nums; overflow-wrap: normal }
caption { text-align: left; font-weight: bold; padding-bottom: 0.4em }
thead { border-top: 1.5px solid; border-bottom: 1px solid } th, td { padding: 0.2em 0.6em }
td[style*=right] { white-space: nowrap } .note, figcaption { font-size: 0.8em; margin: 0.3em 0 }
figure { margin: 1.5em 0; break-inside: avoid } img { max-width: 100% }
"""


def render_web_page(document: Document) -> bytes:
    """Return the contents of the HTML file, encoded as UTF-8."""
    title = html.escape(document.title)
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
    ]
    for heading, items in document.numbered_sections():
        lines.append(f"<h2>{html.escape(heading)}</h2>")
        for item in items:
            if isinstance(item, str):
                lines.append(f"<p>{html.escape(item)}</p>")
            elif isinstance(item, Picture):
                lines += _render_picture(item)
            else:
                lines += _render_tables(item)
    lines.append("</body></html>\n")
    return "\n".join(lines).encode("utf-8", "replace")


def _render_picture(picture: Picture) -> list[str]:
    """Return the lines of a <figure> element, with the image embedded in it."""
    data = base64.b64encode(picture.png).decode()
    caption = html.escape(picture.caption)
    width = CSS_PIXELS_PER_INCH * picture.width_inches
    return [
        f'<figure><img alt="{caption}" width="{width:.0f}"',
        f'src="data:image/png;base64,{data}"><figcaption>{caption}</figcaption></figure>',
    ]


def _render_tables(page: Page) -> list[str]:
    """Return the lines of a page's tables and notes. The title is the first table's caption."""
    lines = []
    for position, table in enumerate(page.tables):
        caption = ""
        if position == 0 and page.title:
            caption = f"<caption>{html.escape(page.title)}</caption>"
        contents = render_table_contents(table)
        lines.append(f'<div class="wide"><table>{caption}{contents}</table></div>')
    lines += [f'<p class="note">{html.escape(note)}</p>' for note in page.notes]
    return lines
