site_name: pesfarm
site_description: Isotope fractionation, free energies and rates from ab initio energies
use_directory_urls: false
strict: true
hooks: [docs/mathml.py]
exclude_docs: |
  *.py
  figures.json

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - index.md
  - Tutorials: [tutorial-fractionation.md, tutorial-rate.md, tutorial-profile.md, tutorial-slurm.md]
  - Running jobs: [jobs.md, engines.md, levels.md, sockets.md, guides.md, cells.md, cluster.md, warnings.md]
  - Methods: [beta.md, isotopes.md, rates.md, monte-carlo.md, trajectories.md, surfaces.md]
  - Reference: [reference.md, python.md, formats.md]
  - Evidence: [validation.md, performance.md]
  - architecture.md
