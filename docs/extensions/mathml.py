"""Typeset formulas as MathML when the site is built, so that reading it needs no network."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging


def visit(translator, node):
    """Write one formula, inline or displayed."""
    displayed = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if displayed else "inline")
    if "\\" in markup:  # the converter copies a command that it does not know
        logging.getLogger(__name__).warning("unknown LaTeX in %s", node.astext(), location=node)
    translator.body.append(f'<div class="formula">{markup}</div>' if displayed else markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit, None), (visit, None))
    return {"parallel_read_safe": True}
