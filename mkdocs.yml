# `make docs` runs the pages' code, lays them out in build/pages, and then builds this.
site_name: spatbin-jax
site_description: Regression for spatial yes/no data
docs_dir: build/pages
site_dir: build/site
# So that links also work when the site is opened from a folder. Only search needs a server.
use_directory_urls: false

theme:
  name: material
  font: false
  palette: {primary: teal}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [style.css]
hooks: [manual/mathematics.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            inherited_members: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warnings: false}

nav:
  - Home: index.md
  - Tutorials:
      - A first fit: tutorials/first-fit.md
      - A prevalence map with districts: tutorials/prevalence-map.md
      - A weighted survey of districts: tutorials/districts.md
      - A survey over years: tutorials/years.md
      - From visits to an occupancy map: tutorials/occupancy.md
      - A large survey: tutorials/large-survey.md
      - Your own NumPyro model: tutorials/numpyro.md
      - A simulation study: tutorials/simulation-study.md
      - Coming from other packages: coming-from.md
      - Glossary: glossary.md
  - Guides:
      - Choosing a model: choosing.md
      - Data and formulas: data.md
      - Groups, smooths and time: designs.md
      - Trends and forecasts: trends.md
      - Neighbouring areas: neighbouring-areas.md
      - Imperfect observation: imperfect-observation.md
      - Checks, effects and maps: workflow.md
      - Rasters and areas: areas.md
      - Many responses: many-responses.md
      - Command line: command-line.md
      - Large data: large-data.md
      - Saved fits: saving.md
      - From JAX code: jax.md
  - Models:
      - Probit: probit.md
      - Logit: logit.md
      - Cross-ratio: cross-ratio.md
      - Lattices: lattices.md
      - Max-stable: max-stable.md
      - Priors: priors.md
      - Standard errors: standard-errors.md
      - Papers: papers.md
  - Reference:
      - At a glance: reference.md
      - Functions: api/functions.md
      - Models: api/models.md
      - Priors: api/priors.md
      - Results: api/results.md
      - Likelihoods: api/likelihoods.md
      - Example scripts:
          - Frogs: examples/frogs.md
          - Herds (probit): examples/herds.md
          - Trout (cross-ratio): examples/trout.md
          - Field (two-scale): examples/field.md
          - Pockets (max-stable): examples/pockets.md
          - Max-stable in NumPyro: examples/own_numpyro_model.md
          - TensorFlow Probability: examples/tensorflow_probability_sampler.md
  - The project:
      - Benchmarks: benchmarks.md
      - Real data for tests: real-data.md
      - Architecture: architecture.md
