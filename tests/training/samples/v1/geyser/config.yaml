seed: 0
output_dir: geyser
resume: false
overwrite: false
baseline_model: null
forecast:
  horizon: null
  coverage: 0.95
  period: 1
report: null
measured:
  obs_dim: 1
  input_dim: 0
  num_symbols: 109
  num_labels: 0
  center:
  - 72.31438127090301
  scale:
  - 13.867076593353657
data:
  _target_: torchssm.training.SequenceDataModule.from_dataset
  name: geyser
  columns: null
  inputs: null
  labels: null
  test_name: null
  split: time
  val_fraction: 0
  test_fraction: 0
  batch_size: null
  steps_per_epoch: 20
  window: null
  burn_in: 0
  carry_state: false
model:
  num_states: 2
  covariance: full
  module:
    _target_: torchssm.HMM
    emission:
      _target_: torchssm.emissions.Gaussian
      num_states: 2
      dim: 1
      covariance: full
method:
  _target_: torchssm.training.EMMethod
  restarts: 1
  max_iter: 2
  tol: 1.0e-06
baseline: null
trainer:
  _target_: torchssm.training.make_trainer
  accelerator: cpu
  devices: 1
  precision: 64-true
  max_epochs: 500
  gradient_clip_val: null
  log_every_n_steps: 1
  enable_progress_bar: true
  enable_model_summary: false
  use_distributed_sampler: false
logger: {}
