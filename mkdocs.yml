site_name: SafeTrack
site_description: A benchmark for safety-critical tracking control
site_dir: build/manual
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/site/repository.py, docs/site/reference.py]
exclude_docs: |
  site/*.py
  __pycache__/

theme:
  name: material
  font: false
  icon: {logo: material/shield-check}
  features: [navigation.sections, navigation.footer, search.highlight, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
extra_css: [site/style.css]
extra:
  generator: false
  # Without an iframe-worker here, the offline plug-in fetches its own.
  polyfills: [site/iframe-worker.js, site/search-flags.js]

plugins:
  - search:
      # So that `periods` finds delay[periods=4], and `margins` finds model.margins.
      separator: '[\s\-+,:=\[\]()"`/]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.superfences

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Which method?: choosing.md
      - Your scenario: own-scenario.md
      - Your controller: own-controller.md
      - Glossary: glossary.md
  - Run and report:
      - Scenarios and suites: scenarios.md
      - Running: running.md
      - Metrics: metrics.md
      - Leaderboard: leaderboard.md
      - Debugging: debugging.md
      - Falsification: falsify.md
      - Tuning: tuning.md
      - Reinforcement learning: rl.md
  - Towards hardware:
      - Your plant: own-plant.md
      - Fitting a model: fit.md
      - Scoring logs: logs.md
      - Exporting as C: hardware.md
      - Controllers in C: c-controllers.md
  - Inside the methods:
      - Overview, LQR and MPPI: methods.md
      - SSDRE and SDRE: ssdre.md
      - NMPC: nmpc.md
      - CBF-QP: cbf-qp.md
      - The shield: shield.md
      - Adapting: adapt.md
      - A scenario's defaults: defaults.md
  - Reference:
      - Commands: reference/commands.md
      - envs: reference/envs.md
      - controllers: reference/controllers.md
      - benchmark: reference/benchmark.md
      - leaderboard: reference/leaderboard.md
      - Results format: results.md
  - SafeTrack itself:
      - Reproducing the paper: reproduction.md
      - Speed: speed.md
      - Platforms: platforms.md
      - For contributors: architecture.md
