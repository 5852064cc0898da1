site_name: napari-teamseg
site_description: Find an image's regions and their proportions, with no training
site_dir: build/site

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - tutorial.md
  - Using it:
      - widget.md
      - settings.md
      - pretrained.md
      - studies.md
      - groups.md
      - measuring.md
      - batches.md
      - slides.md
      - scripting.md
  - Reference:
      - api.md
      - glossary.md
      - formats.md
      - images.md
      - exports.md
      - study-format.md
      - model-format.md
      - upgrading.md
  - How it works:
      - method.md
      - cut.md
      - benchmarks.md
      - development.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_source: false
