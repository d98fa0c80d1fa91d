"""Templates and figures as parts of one HTML file. Every value is escaped, so users' text stays text."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import jinja2
import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("sirf_hmc", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(template: str, **values: object) -> Markup:
    return Markup(_environment().get_template(template).render(**values))


def macro(name: str, /, **values: object) -> Markup:
    """One macro of sections.html."""
    return Markup(getattr(_environment().get_template("sections.html").module, name)(**values))


def svg(draw: Callable[..., Figure], *arguments: object) -> str:
    """Text stays text, so the browser's fonts supply any letter that Matplotlib's lack."""
    buffer = io.BytesIO()
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "report", "svg.image_inline": True, "text.usetex": False}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(*arguments).savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return address("image/svg+xml", buffer.getvalue())


def address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
