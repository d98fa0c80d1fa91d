"""Ways to read a page without a browser."""

import base64
import html
import json
import re


def figures_of(markup):
    found = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)', markup)
    return [html.unescape(base64.b64decode(data).decode()) for data in found]


def read(path):
    """The page's text, and that of the figures in it."""
    page = path.read_text()
    assert "This part failed" not in page
    return html.unescape(page), figures_of(page)


def sections_of(markup):
    return dict(re.findall('<section id="(.*?)"(.*?)</section>', markup, re.DOTALL))


def viewer_of(path):
    return json.loads(re.search('id="viewer-data">(.*?)</script>', path.read_text())[1])
