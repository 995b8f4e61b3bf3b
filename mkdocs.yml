site_name: lfpt
site_description: Probability curves for longitudinal yes/no and ordered responses
theme:
  name: readthedocs
  highlightjs: false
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
            show_source: false
            filters: ["!^_"]
            docstring_section_style: list
            # One entry may describe several arguments.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - Using it:
      - tutorial.md
      - curves.md
      - from-r.md
      - data.md
      - answers.md
      - covariates.md
      - prediction.md
      - figures.md
      - limits.md
  - The method:
      - model.md
      - kernels.md
      - sampler.md
  - Large work:
      - runs.md
      - many-fits.md
      - clusters.md
  - Evidence:
      - accuracy.md
      - studies.md
      - benchmarks.md
      - scale.md
  - Reference:
      - api.md
      - docstrings.md
      - file-format.md
  - Contributing:
      - code.md
      - development.md
