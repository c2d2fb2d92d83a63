seed: 0
output_dir: nile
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
  num_symbols: 1371
  num_labels: 0
  center:
  - 919.35
  scale:
  - 168.3792371404503
data:
  _target_: torchssm.training.SequenceDataModule.from_dataset
  name: nile
  columns: null
  inputs: null
  labels: null
  test_name: null
  split: time
  val_fraction: 0
  test_fraction: 0
  batch_size: null
  steps_per_epoch: 2
  window: null
  burn_in: 0
  carry_state: false
model:
  trend: true
  period: null
  harmonics: null
  cycle: false
  ar_order: 0
  module:
    _target_: torchssm.training.structural_model
    dim: 1
    input_dim: 0
    trend: true
    period: null
    harmonics: null
    cycle: false
    ar_order: 0
method:
  _target_: torchssm.training.GradientMethod
  objective: generative
  learning_rate: 0.05
  network_learning_rate: null
  weight_decay: 0
  restarts: 1
  em_iterations: 0
  tol: 1.0e-05
  monitor: train/loss
  decay_patience: 2
  patience: 6
baseline: null
trainer:
  _target_: torchssm.training.make_trainer
  accelerator: cpu
  devices: 1
  precision: 64-true
  max_epochs: 1
  gradient_clip_val: null
  log_every_n_steps: 1
  enable_progress_bar: true
  enable_model_summary: false
  use_distributed_sampler: false
logger: {}
