site_name: qec-insitu
site_description: Learn a quantum device's noise from the syndromes that error correction already produces.
strict: true
exclude_docs: /tools/
hooks: [docs/tools/hooks.py]
watch: [README.md, qec_insitu]

nav:
  - Home: index.md
  - Concepts: concepts.md
  - Tutorials:
      - From shots to the next code: tutorials/chip.md
      - A Qiskit job: tutorials/qiskit.md
      - Steering a device's gates: tutorials/steering.md
      - A model for your decoder: tutorials/decoding.md
      - A channel and the closed loop: tutorials/channel.md
      - Working at scale: tutorials/scale.md
      - Recipes: recipes.md
  - Reference:
      - Using the commands: commands.md
      - Every command and flag: reference/commands.md
      - Using Python: api.md
      - Every function and class: reference/python.md
      - Formats and limits: formats.md
  - Background:
      - The mathematics: mathematics.md
      - Benchmarks: benchmarks.md
      - Other tools: comparison.md
      - The paper: paper.md
  - Development:
      - Contributing: contributing.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# Nothing is fetched from elsewhere, so the site also works from a disk.
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, toc.integrate, content.code.copy, search.highlight]
  palette: {primary: blue grey}
extra:
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/site.css]

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false}
            filters: ["!^_"]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 2}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
