site_name: jaxcbm
site_description: Exact, differentiable inspection and replacement policies for degrading assets
strict: true
use_directory_urls: false
exclude_docs: site/*.py
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [site/style.css]
hooks: [docs/site/hooks.py]

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Fitting: fitting.md
      - Checks and doubts: checks.md
      - Files of readings: readings.md
      - Policies: policies.md
      - Adaptive policies: adaptive.md
      - Units in service: advice.md
      - The report: report.md
      - Sweeps and fleets: sweeps.md
      - Python: python.md
      - Inside JAX programs: jax.md
      - Your own process: processes.md
  - Reference:
      - Study file: study-file.md
      - Command line: command-line.md
      - Python reference: reference.md
  - Background:
      - Method: method.md
      - Likelihood: likelihood.md
      - The paper: paper.md
      - Benchmark: benchmark.md
      - Map of the code: code.md

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/site/docstrings.py:Examples"]
            docstring_style: google
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false, warn_unknown_params: false }
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
