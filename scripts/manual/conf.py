"""Sphinx's settings. The site loads nothing from the network: equations become MathML."""

from importlib.metadata import version as installed_version

from docutils.nodes import SkipNode
from latex2mathml.converter import convert

project = "memg-env"
release = installed_version(project)
extensions = ["myst_parser"]
myst_enable_extensions = ["colon_fence"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes = False  # they would turn --flags into dashes
maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_math_renderer = "mathml"


def write_block(writer, node):
    equation = convert(node.astext(), display="block")
    for side in ("left", "right"):  # Chromium ignores the attribute
        equation = equation.replace(f'columnalign="{side}"', f'style="text-align: -webkit-{side}"')
    writer.body.append(f'<div style="overflow-x: auto; padding: 0.5em 0">{equation}</div>')
    raise SkipNode


def write_inline(writer, node):
    writer.body.append(convert(node.astext()))
    raise SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_inline, None), (write_block, None))
