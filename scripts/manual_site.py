"""A Sphinx extension that makes a site of pages which also read well in the repository.

The site's menu comes from the lists in docs/index.md. Equations become MathML, so that the site needs no script and no
network. In the API reference, each table of a case gets its keys from docs/case-file.md.
"""

import re
from xml.etree import ElementTree

import schema
from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer
from sphinx.util import logging

from ghostfem.case.table import Table


def add_menu(app, name, source):
    """Each heading of the index is a part of the menu, and each item's first link is a page of it."""
    if name != app.config.root_doc:
        return
    for heading, text in re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", source[0]):
        pages = "\n".join(re.findall(r"(?m)^- \[[^]]*\]\(([\w.-]+)\)", text))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {heading}\n\n{pages}\n```\n"


def mathml(node, display):
    markup = convert(node.astext(), display=display)
    # The converter passes on a command that it does not know, as if it were a name.
    if unknown := re.findall(r"\\\w+", "".join(ElementTree.fromstring(markup).itertext())):
        logging.getLogger(__name__).warning("cannot typeset %s", unknown[0], location=node)
    return markup


def write_inline_equation(writer, node):
    writer.body.append(mathml(node, "inline"))
    raise nodes.SkipNode


def write_equation(writer, node):
    writer.body.append(f'<div class="equation">{mathml(node, "block")}</div>')
    raise nodes.SkipNode


def is_table(member):
    return isinstance(member, type) and issubclass(member, Table)


def sign_with_keys(app, kind, name, member, options, signature, returned):
    """The constructor of a table takes any keys, so its own signature tells nothing."""
    if is_table(member):
        keys = [
            key + "=..." * (not field.is_required()) for key, field in member.model_fields.items() if key != "shape"
        ]
        return f"(*, {', '.join(keys)})", None
    return None


def describe_keys(app, kind, name, member, options, lines):
    if is_table(member) and member.__name__ in schema.HEADINGS:
        lines.append("")
        for key, meaning in schema.descriptions(schema.HEADINGS[member.__name__]).items():
            if key in member.model_fields:
                lines.append(f":param {key}: {meaning}")


def as_plain_text(app, kind, name, member, options, lines):
    """Docstrings are plain text with code in backticks. reStructuredText would take their |Z| and a * b for markup."""

    def escaped(match):
        return rf"\ ``{match[1]}``\ " if match[1] else "\\" + match[0]

    lines[:] = [re.sub(r"`([^`]+)`|[|*]", escaped, line) for line in lines]


def skip_unnamed_members(app, kind, name, member, skip, options):
    """Of a class, only the members that api.md names are public."""
    return True if kind == "class" and not isinstance(options.members, list) else None


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.add_html_math_renderer("mathml", (write_inline_equation, None), (write_equation, None))
    app.connect("source-read", add_menu)
    app.connect("autodoc-process-signature", sign_with_keys)
    app.connect("autodoc-process-docstring", describe_keys, priority=600)
    app.connect("autodoc-process-docstring", as_plain_text, priority=700)
    app.connect("autodoc-skip-member", skip_unnamed_members)
    return {"parallel_read_safe": True}
