# The manual as a site: `mkdocs serve`, or `mkdocs build --strict`. It needs the `docs` extra.
site_name: mrr_jax
site_description: Mark-recapture-recovery models with time-varying individual covariates

nav:
  - Home: index.md
  - Start:
      - Installing: install.md
      - Guide: guide.md
      - From R: r.md
      - For RMark users: rmark.md
  - Data:
      - Reading your data: data.md
  - Models:
      - Formulas and processes: models.md
      - Choosing a growth model: choosing-growth.md
      - Growth as it is measured: growth.md
      - States and emigration: states.md
      - Unknown sex: traits.md
      - Smooth curves: smooths.md
      - Random effects, two covariates: extensions.md
      - The likelihood: method.md
  - After the fit:
      - Output: output.md
      - Model choice: model-choice.md
      - Intervals: intervals.md
      - Checks and life expectancy: checks.md
      - Abundance: abundance.md
      - The Bayesian cross-check: bayes.md
      - Power and simulation: studies.md
  - Look-up:
      - Troubleshooting: troubleshooting.md
      - Names and commands: reference.md
      - API reference: api.md
      - Many cores and clusters: clusters.md
      - GPUs: gpu.md
      - Performance: performance.md
      - Calibration: calibration.md
      - The paper's simulation study: simulation-study.md
  - Internals:
      - Architecture: architecture.md
      - The gradient on a grid: gradients.md
      - Laplace's approximation: laplace.md

theme:
  name: material
  font: false  # web fonts would come from another host
  palette:
    primary: teal
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
extra_css:
  - theme/style.css
hooks:
  - docs/theme/hooks.py
exclude_docs: |
  *.py
  __pycache__/

# With --strict, each warning fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      # Also split at punctuation within code, so that "abundance" finds `fit.abundance()`.
      separator: '[\s\-,:;!=\[\]()"`/|]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            extensions: [docs/theme/signatures.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_signature_annotations: true
            show_symbol_type_heading: true
