site_name: pgem
strict: true
hooks: [docs/site.py]
exclude_docs: "/*.py"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/fences.py]
            show_root_heading: true
            show_root_toc_entry: true
            show_source: false
            show_bases: false
            docstring_options: {warnings: false}
nav:
  - index.md
  - getting-started.md
  - tables.md
  - families.md
  - analysis.md
  - uncertainty.md
  - mixed.md
  - penalties.md
  - solvers.md
  - statuses.md
  - migrating.md
  - transformations.md
  - building-models.md
  - accelerators.md
  - large-data.md
  - mathematics.md
  - benchmarks.md
  - reference.md
  - architecture.md
  - changelog.md
