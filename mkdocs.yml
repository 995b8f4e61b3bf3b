site_name: lfpt
site_description: Probability curves for longitudinal yes/no and ordered responses
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
# The navigation is the list in docs/index.md.
hooks: [docs/navigation.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            heading_level: 3
            show_source: false
            filters: ["!^_"]
            docstring_section_style: list
            # One entry may describe several arguments.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
