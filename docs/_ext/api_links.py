"""Link the guides' inline code to the API pages. The sources stay plain Markdown."""

import re

from docutils import nodes
from sphinx.util.nodes import make_refnode

PACKAGE = "statsmodels_rlmm."
MODEL, RESULTS = "RobustMixedLM.", "RobustMixedLMResults."
# The guides' variables, and the class of each.
OWNERS = {"model.": MODEL, "results.": RESULTS, "fit.": RESULTS, "boot.": "BootstrapResults."}
CODE = re.compile(r"(?P<owner>\w+\.)?(?P<name>\w+)(\(.*\))?")
# Names that the guides also use for something else, such as an argument or another class's method.
AMBIGUOUS = {"conf_int", "cov_params", "design_weights", "df_method", "exog_re", "use_t"}


def candidates(code):
    """Return the names within the package that `code` may mean."""
    match = CODE.fullmatch(code)
    if not match:
        return []
    owner, name = match["owner"], match["name"]
    if owner:
        return [OWNERS.get(owner, owner) + name]
    is_distinctive = "_" in name and name not in AMBIGUOUS
    return [name, RESULTS + name, MODEL + name] if is_distinctive else [name]


def is_foreign(node, docname):
    """In a guide to switching, only a table's last column is about this package."""
    cell = node.parent.parent
    is_cell = isinstance(cell, nodes.entry)
    return docname.startswith("from-") and is_cell and cell is not cell.parent.children[-1]


def link(app, doctree, docname):
    if docname.startswith("generated/"):
        return
    objects = app.env.get_domain("py").objects
    for node in list(doctree.findall(nodes.literal)):
        if not isinstance(node.parent, nodes.paragraph) or is_foreign(node, docname):
            continue
        known = (objects.get(PACKAGE + name) for name in candidates(node.astext()))
        if target := next(filter(None, known), None):
            linked = make_refnode(
                app.builder, docname, target.docname, target.node_id, node.deepcopy()
            )
            node.replace_self(linked)


def setup(app):
    app.connect("doctree-resolved", link)
    return {"parallel_read_safe": True}
