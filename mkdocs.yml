site_name: torchvol
site_description: Volatility and interest-rate models for thousands of series at once
site_dir: build/site
# So that the links also work when the site is opened from a folder. Its search needs a server.
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

hooks: [scripts/manual/subscripts.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/manual/docstrings.py]
            docstring_section_style: list
            # Several arguments may share one line of a docstring. tests/test_docs.py checks that each is named.
            docstring_options: {warnings: false}
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Begin:
      - index.md
      - install.md
      - choosing.md
      - from-arch.md
  - Guides:
      - guides/batch.md
      - guides/backtest.md
      - guides/nightly-risk.md
      - guides/training-loop.md
  - Models:
      - garch.md
      - panel.md
      - realized.md
      - regimes.md
      - stochastic-volatility.md
      - portfolios.md
      - short-rates.md
      - yield-curves.md
  - Tasks:
      - input.md
      - fits.md
      - backtests.md
      - risk.md
      - research.md
      - reports.md
      - large-runs.md
      - gpu.md
      - training.md
      - extending.md
  - Reference:
      - api.md
      - reference/data.md
      - reference/models.md
      - reference/results.md
      - reference/functions.md
      - reference/building-blocks.md
      - command-line.md
      - glossary.md
      - bibliography.md
  - Evidence:
      - quality.md
      - speed.md
      - studies.md
  - The code:
      - architecture.md
      - engine.md
