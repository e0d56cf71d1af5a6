site_name: psrl-pyomo
site_description: Provably safe reinforcement learning on Pyomo
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format
nav:
  - index.md
  - concepts.md
  - tutorial.md
  - Guides: [logs.md, live.md, portfolio.md, controllers.md, certifying.md, deploying.md, modelling.md, importing.md, gates.md, solvers.md, comparing.md, suites.md]
  - Why it is safe: [guarantees.md, evidence.md, models.md, equations.md, differences.md]
  - Reference: [commands.md, api.md, abilities.md, reference.md, files.md, benchmarks.md, architecture.md]
