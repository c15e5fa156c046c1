site_name: torchsplit
site_description: Monotone operator splitting methods as PyTorch layers that cannot be trained out of their theorem

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

nav:
  - index.md
  - Learning:
      - tutorial.md
      - Gallery: gallery/index.md
      - glossary.md
      - coming-from.md
  - Tasks:
      - command-line.md
      - models.md
      - science.md
      - mri.md
      - ct.md
      - networks.md
      - learned.md
      - own-network.md
      - confinement.md
      - projection.md
      - programs.md
      - layers.md
      - training.md
      - blocks.md
      - scaling.md
      - gpu.md
      - extending.md
  - Explanation:
      - guarantees.md
      - claims.md
      - performance.md
      - architecture.md
  - Reference:
      - methods.md
      - operators.md
      - calculus.md
      - linear-maps.md
      - checkpoints.md
  - API reference:
      - api/linear.md
      - api/operators.md
      - api/learned.md
      - api/iterations.md
      - api/problems.md
      - api/networks.md
      - api/zoo.md
      - api/imaging.md
      - api/training.md
      - api/spaces.md

hooks: [docs/hooks/gallery.py]
exclude_docs: /hooks/
not_in_nav: /gallery/
extra_css: [gallery.css]

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - tables
  - attr_list
  - md_in_html
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks/exports.py]
            docstring_style: google
            merge_init_into_class: true
            show_source: false
            show_root_toc_entry: false
            separate_signature: false
