site_name: jaxglm
# So that the pages also open from a folder. Only the search needs a server.
use_directory_urls: false
exclude_docs: "*.py\n__pycache__"
hooks: [docs/site_hooks.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, toc.integrate]
extra_css: [site.css]
plugins: [search]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Home: index.md
  - tutorial.md
  - Fit:
      - data.md
      - first-look.md
      - models.md
      - double-glm.md
      - distributions.md
      - likelihood.md
      - recipes.md
      - constraints.md
      - credibility.md
      - smooths.md
  - Judge:
      - inference.md
      - diagnostics.md
  - Price:
      - rating-plans.md
      - perils.md
      - tariffs.md
      - refresh.md
      - prices.md
  - Run:
      - batches.md
      - simulation.md
      - scale.md
      - gpu.md
      - command-line.md
      - jobs.md
  - Look up:
      - troubleshooting.md
      - coming-from.md
      - conventions.md
      - file-formats.md
      - reference.md
      - examples.md
      - benchmarks.md
      - architecture.md
