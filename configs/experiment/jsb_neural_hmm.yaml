# @package _global_
# Bach chorales on 88 piano keys. Needs data.path, a file of czhuang/JSB-Chorales-dataset.
defaults:
  - override /data: jsb
  - override /model: neural_hmm

data:
  batch_size: 8

model:
  num_states: 512
  order: 2
  distribution: bernoulli
  hidden: [256]
  dropout: 0.5
  shared: true

method:
  learning_rate: 0.01
  network_learning_rate: 0.003
  weight_decay: 0.3
  restarts: 1
  monitor: val/nll
  tol: 0.01
  decay_patience: 1
  patience: 4

trainer:
  precision: 32-true
  max_epochs: 40

baseline: null # experiments/jsb_study.py compares with Baum-Welch
