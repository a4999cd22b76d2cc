site_name: hevfast
site_description: Fast, exact estimation of discrete choice models
theme: readthedocs
markdown_extensions: [tables, fenced_code]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false}
            docstring_section_style: list
            extensions: [dataclasses, tools/grouped_parameters.py]  # in this order: the first adds the signatures
            heading_level: 3
            inherited_members: false
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            show_bases: true
            show_source: false
nav:
  - index.md
  - Setting up:
      - data.md
      - files.md
      - utilities.md
      - nonlinear.md
      - expressions.md
      - estimation.md
      - diagnostics.md
  - Models:
      - hev.md
      - nested.md
      - cross-nested.md
      - group-scales.md
      - latent-classes.md
      - mixed-logit.md
      - optima.md
  - After a fit:
      - policy.md
      - evidence.md
      - plots.md
  - In production:
      - command-line.md
      - formats.md
      - large-samples.md
      - embedding.md
  - About:
      - accuracy.md
      - performance.md
      - moving.md
      - architecture.md
      - reference.md
