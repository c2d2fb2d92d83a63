# A simulated point that circles one way or the other; see docs/switching-linear.md.
_target_: torchssm.training.SequenceDataModule
table:
  _target_: torchssm.data.simulate_turns
  num_sequences: 200
  num_steps: 40
  observation_noise: 0.3
  seed: 0
split: sequences
val_fraction: 0.2
test_fraction: 0.2
batch_size: 40
steps_per_epoch: null # one pass
