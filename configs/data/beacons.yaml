# A simulated point with linear dynamics, seen by its distances to six beacons; see docs/neural-kalman.md.
_target_: torchssm.training.SequenceDataModule
table:
  _target_: torchssm.data.simulate_beacons
  num_sequences: 320
  num_steps: 30
  observation_noise: 0.1
  seed: 0
split: sequences
val_fraction: 0.2
test_fraction: 0.2
batch_size: 16
steps_per_epoch: null # one pass
