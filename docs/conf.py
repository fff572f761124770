"""Sphinx settings. The build runs the notebooks and the code behind every figure."""

import re

from docutils import nodes
from docutils.utils.math import latex2mathml

import curemodels

project, author, release = "curemodels", "The curemodels developers", curemodels.__version__
copyright = "2026, the curemodels developers"

extensions = ["sphinx.ext.autodoc", "numpydoc", "myst_nb", "matplotlib.sphinxext.plot_directive"]
exclude_patterns = ["_build", "evidence", "**.ipynb_checkpoints"]
default_role = "py:obj"

html_theme = "furo"
html_title = "curemodels"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"

autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False

nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_output_stderr = "remove"  # progress bars
myst_update_mathjax = False

plot_formats = [("png", 110)]
plot_include_source = True
plot_html_show_formats = False
plot_html_show_source_link = False

_THIN = '<mspace width="0.17em"></mspace>'


def _mathml(block):
    def visit(translator, node):
        markup = latex2mathml.tex2mathml(node.astext(), as_block=block)
        # Without a font for mathematics, browsers overstretch braces and crowd names such as exp.
        markup = re.sub(r"<mo>([{}])</mo>", r'<mo stretchy="false">\1</mo>', markup)
        markup = re.sub(r"(<mi[^>]*>[a-z]{3,}</mi>)", rf"{_THIN}\1{_THIN}", markup)
        translator.body.append(f'<div class="equation">{markup}</div>' if block else markup)
        raise nodes.SkipNode

    return visit, None


def setup(app):
    # Browsers draw MathML themselves, so the manual can be read offline.
    app.add_html_math_renderer("mathml", _mathml(False), _mathml(True))
