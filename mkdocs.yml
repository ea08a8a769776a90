site_name: jaxenkf
theme: readthedocs
nav:
  - index.md
  - models.md
  - filters.md
  - records.md
  - studies.md
  - tuning.md
  - scale.md
  - errors.md
  - paper.md
  - mathematics.md
  - benchmarks.md
  - formats.md
  - architecture.md
  - api.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            inherited_members: [plot, save, load, rotate]
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
