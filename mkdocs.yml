site_name: pyomo_rc
site_description: Cyclic steady states and repetitive control for Pyomo.DAE and IDAES models
# Read by Zensical. docs/build_site.py collects the pages in this folder, and builds the site.
docs_dir: build/manual
theme:
  variant: classic
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            heading_level: 2
            filters: public
            inherited_members: true
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
nav:
  - Overview: index.md
  - Installing: install.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - Guide:
      - modeling.md
      - levels.md
      - adsorption.md
      - design.md
      - accuracy.md
      - control.md
      - real-plant.md
      - data.md
      - fitting.md
      - results.md
      - hosts.md
      - troubleshooting.md
  - Plants:
      - smb.md
      - smb-papers.md
      - psa.md
      - catofin.md
      - reverse-flow.md
  - Background:
      - methods.md
      - performance.md
      - api.md
      - reference.md
      - architecture.md
