"""A document as one web page, which loads nothing from elsewhere."""

import base64
import html
from collections.abc import Iterator

from surrofuse.display.as_html import table_rows
from surrofuse.display.document import Document, Item, Picture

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


def web_page(document: Document) -> bytes:
    """The whole file."""
    title = html.escape(document.title)
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
    ]
    for heading, items in document.numbered():
        lines.append(f"<h2>{html.escape(heading)}</h2>")
        lines += [line for item in items for line in _item(item)]
    return "\n".join([*lines, "</body></html>\n"]).encode("utf-8", "replace")


def _item(item: Item) -> Iterator[str]:
    if isinstance(item, str):
        yield f"<p>{html.escape(item)}</p>"
    elif isinstance(item, Picture):
        data, caption = base64.b64encode(item.png).decode(), html.escape(item.caption)
        yield f'<figure><img alt="{caption}" width="{96 * item.inches:.0f}"'
        yield f'src="data:image/png;base64,{data}"><figcaption>{caption}</figcaption></figure>'
    else:
        for place, table in enumerate(item.tables):
            caption = (
                f"<caption>{html.escape(item.title)}</caption>"
                if place == 0 and bool(item.title)
                else ""
            )
            yield f'<div class="wide"><table>{caption}{table_rows(table)}</table></div>'
        yield from (f'<p class="note">{html.escape(note)}</p>' for note in item.notes)
