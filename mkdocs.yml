site_name: lqflow
site_dir: build/site
use_directory_urls: false # the pages then open from the disk too
exclude_docs: |
  tools/*.py
  __pycache__/
hooks: [docs/tools/site.py]
extra_css: [tools/style.css]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}

theme:
  name: material
  font: false # they would come from the network
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false

nav:
  - Home: README.md
  - Tutorials:
      - tutorials/first-flow.md
      - tutorials/paper-layers.md
      - tutorials/own-parts.md
      - tutorials/ensemble.md
      - tutorials/deconfinement.md
      - tutorials/correlator.md
      - tutorials/quarks.md
  - Flows:
      - conventions.md
      - choosing.md
      - flows.md
      - layers.md
      - own.md
      - actions.md
      - training.md
  - Ensembles:
      - ensembles.md
      - correlators.md
      - errors.md
      - hybrid.md
      - quarks.md
      - quark-flows.md
      - topology.md
      - gauge-files.md
  - Running:
      - config.md
      - kernels.md
      - scaling.md
      - check.md
      - sharp-bits.md
  - Reference:
      - glossary.md
      - results.md
      - paper.md
      - architecture.md
      - api.md
      - examples/README.md
      - CONTRIBUTING.md
