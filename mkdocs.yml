site_name: mfcbf_torch
strict: true
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_hooks.py]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

nav:
  - Home: index.md
  - Learn: [tutorial.md, tutorial_mean_field.md, method.md]
  - Use:
      - layer.md
      - barriers.md
      - robots.md
      - navigation.md
      - noise.md
      - devices.md
      - local.md
      - learning.md
      - reinforcement.md
      - training.md
      - transport.md
      - sweeps.md
      - export.md
      - files.md
      - recipes.md
      - extending.md
  - Evidence: [guarantees.md, results.md, performance.md]
  - Reference: [api.md, examples.md, architecture.md]

theme:
  name: material
  font: false # the site loads nothing from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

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
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warnings: false}
            filters: public
