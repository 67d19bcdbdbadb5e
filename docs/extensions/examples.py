"""Run the Python blocks of the pages in `executed_pages`, and show what each prints and draws.

The pages stay plain Markdown, so they also read well where nothing is run. A page's blocks share
their names and a temporary working folder. An exception or a warning fails the build.
"""

import contextlib
import html
import io
import tempfile
import warnings
from pathlib import Path

import matplotlib
from docutils import nodes
from matplotlib import pyplot

DOTS_PER_INCH = 130


def run_page(app, doctree):
    """Run a page's blocks in order, and insert the results of each below it."""
    page = app.env.docname
    if page not in app.config.executed_pages:
        return
    folder = Path(app.outdir, "figures")
    folder.mkdir(parents=True, exist_ok=True)
    blocks = [b for b in doctree.findall(nodes.literal_block) if b.get("language") == "python"]
    names = {"__name__": "__main__"}
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        warnings.catch_warnings(action="error"),
    ):
        for number, block in enumerate(blocks, 1):
            results = [*run_block(block, names), *saved_figures(folder, f"{page}-{number}")]
            block.parent.insert(block.parent.index(block) + 1, results)


def run_block(block, names):
    """Run one block, and yield a node with what it printed, if anything."""
    # The blank lines make a traceback give the page's own line numbers.
    code = compile("\n" * block.line + block.astext(), block.source, "exec")
    with contextlib.redirect_stdout(io.StringIO()) as stream:
        exec(code, names)
    if printed := stream.getvalue().rstrip():
        yield nodes.literal_block(printed, printed, language="text", classes=["printed"])


def saved_figures(folder, stem):
    """Save and close every open figure, and yield a node that shows each."""
    for number in pyplot.get_fignums():
        figure, name = pyplot.figure(number), f"{stem}-{number}.png"
        figure.savefig(folder / name, dpi=DOTS_PER_INCH, bbox_inches="tight")
        labels = (ax.get_title("left") or ax.get_ylabel() for ax in figure.axes)
        alt = html.escape("; ".join(filter(None, labels)))
        pyplot.close(figure)
        yield nodes.raw("", f'<p><img src="figures/{name}" alt="{alt}"></p>', format="html")


def setup(app):
    matplotlib.use("agg")
    app.add_config_value("executed_pages", [], "env")
    app.connect("doctree-read", run_page)
    return {"parallel_read_safe": True}
