site_name: gpflow_select
use_directory_urls: false
exclude_docs: __pycache__
validation:
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables, { toc: { permalink: true } }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: sphinx
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tasks: [swap.md, gpfy.md, hsgp.md, loop.md, forecast.md, sequential.md, draws.md, map.md, globe.md, likelihoods.md, scale.md, serving.md]
  - Reference: [guide.md, glossary.md, api.md, compatibility.md, results.md]
  - How it works: [hybrid.md, evidence.md, maths.md, paper.md, contributing.md]
