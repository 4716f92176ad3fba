site_name: lqflow
docs_dir: docs/api
site_dir: build/api
theme: {name: readthedocs, highlightjs: false}
plugins:
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
