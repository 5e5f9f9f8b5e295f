site_name: torch_hbq
site_description: Integrals of expensive functions, with error bars
strict: true
use_directory_urls: false  # so that site/index.html opens without a server
exclude_docs: tools/*.py
hooks: [docs/tools/hooks.py]
extra_css: [tools/site.css]
watch: [README.md, CHANGELOG.md, examples, torch_hbq]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the theme would fetch its fonts from the network
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 2 }
  - pymdownx.arithmatex: { generic: true, block_syntax: [dollar], inline_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # The source is only read, so the build does not wait for torch.
            allow_inspection: false
            extensions: [docs/tools/members.py]
            filters: public
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }
            docstring_section_style: list
            group_by_category: false
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - choosing.md
      - Tutorials:
          - tutorials/first-integral.md
          - tutorials/comparing-models.md
          - tutorials/simulator.md
          - tutorials/own-parts.md
      - examples.md
      - troubleshooting.md
  - Guide:
      - Jobs:
          - integrals.md
          - expectations.md
          - inputs.md
          - studies.md
          - probability.md
          - evidence.md
      - Simulators:
          - simulators.md
          - configuration.md
          - tables.md
          - file-formats.md
      - PyTorch:
          - gradients.md
          - batches.md
          - botorch.md
          - gpytorch.md
      - Research:
          - extending.md
          - experiments.md
          - problems.md
  - Method:
      - method.md
      - edges.md
      - evidence-method.md
      - benchmarks.md
      - speed.md
      - reproduction.md
  - API:
      - reference.md
      - api/functions.md
      - api/results.md
      - api/classes.md
      - api/kernels.md
      - api/warps.md
      - api/strategies.md
      - api/recombination.md
      - api/models.md
      - api/acquisition.md
      - api/plots.md
      - api/problems.md
      - api/experiments.md
      - api/testing.md
  - Project:
      - changelog.md
      - architecture.md
      - licence.md
