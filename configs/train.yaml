defaults:
  - _self_
  - data: seattle_weather
  - model: gaussian_hmm
  - method: gradient
  - method@baseline: em # fitted too, for comparison; baseline=null skips it
  - trainer: cpu
  - logger: csv
  - experiment: null # the choices above are those of weather_hmm
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
compile: false # true runs a nonlinear or switching filter as machine code, by torchssm.compile
output_dir: null # a fresh folder under outputs/
resume: false # carry on the run in output_dir from its last checkpoint
overwrite: false # start afresh, and on success replace the run in output_dir
baseline_model: null # a model config for the baseline to fit; null takes the run's own

forecast: # scores forecasts of the held-out steps, beside a seasonal-naive baseline
  horizon: null # the steps of each forecast; null scores none
  coverage: 0.95 # of the central interval
  period: 1 # the baseline's season, in steps; with 1 it repeats the latest value

report: # report=null skips the table and the figure
  _target_: torchssm.reporting.report_run
  dpi: 130

# Filled in from the data, for model configs to refer to.
measured:
  obs_dim: ???
  input_dim: ???
  num_symbols: ???
  num_labels: ???
  center: ???
  scale: ???

# Hydra itself writes nothing for a single run.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    # The runs go in 0/, 1/, ... beside .hydra/, which keeps a record of each sweep.
    dir: ${torchssm.either:${output_dir},outputs/${now:%Y-%m-%d_%H-%M-%S}_sweep}/.hydra/${now:%Y-%m-%d_%H-%M-%S}
    subdir: .
  help:
    app_name: torchssm train
