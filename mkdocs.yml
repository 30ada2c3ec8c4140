site_name: nnbsde
docs_dir: docs
use_directory_urls: false
hooks: [docs/site_hooks.py]
theme:
  name: material
  font: false # it would be fetched from the network
  features: [navigation.sections, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            show_if_no_docstring: true
            separate_signature: true
            members_order: source
            docstring_options: {warnings: false}
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: README.md
  - For a desk:
      - docs/desk/tutorial.md
      - docs/desk/contracts.md
      - docs/desk/structured-trades.md
      - docs/desk/books.md
      - docs/desk/surfaces.md
      - docs/desk/quotes.md
      - docs/desk/marking.md
      - docs/desk/risk.md
      - docs/desk/portfolios.md
      - docs/desk/history.md
  - For a researcher:
      - docs/research/tutorial.md
      - docs/research/problems.md
      - docs/research/beyond-diffusions.md
      - docs/research/models.md
      - docs/research/paper.md
  - For both:
      - docs/running.md
      - docs/method.md
      - docs/results.md
      - docs/reference.md
      - API: docs/api.md
      - docs/developing.md
