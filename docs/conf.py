project = "sklfo"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
exclude_patterns = ["_build"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
# scikit-learn's inherited docstrings refer to pages of its own site.
autodoc_inherit_docstrings = False
_ROUTING = [f"set_{method}_request" for method in ("fit", "predict", "score", "split")]
autodoc_default_options = {"exclude-members": ", ".join(_ROUTING)}
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # 100 columns fit
