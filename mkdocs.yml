site_name: torchvex
theme: readthedocs
nav:
  - Overview: index.md
  - Choosing a model: choosing.md
  - Real noise: noise.md
  - Movies and cubes: series.md
  - Can I trust the result?: trust.md
  - Files and large data: files.md
  - napari, Fiji and ilastik: napari.md
  - Using the layers: layers.md
  - Your own model: own-model.md
  - Restoring: restoring.md
  - Your own data: own-data.md
  - Training: training.md
  - Fitted parameters: parameters.md
  - Back ends and GPUs: backends.md
  - Models:
      - MTTV: models/mttv.md
      - Nonstandard growth: models/nonstandard.md
      - Hybrid: models/hybrid.md
      - (p, q)-Laplacian: models/pq-laplace.md
      - Kirchhoff: models/kirchhoff.md
      - Baselines: models/baselines.md
      - VexNet: models/vexnet.md
      - Distant patches: models/non-local.md
  - Benchmarks: benchmarks.md
  - Model cards: model-cards.md
  - API: api.md
  - Compatibility: compatibility.md
  - Architecture: architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_root_heading: true, show_source: false, heading_level: 3}
