# @package _global_
# Neural dynamics for a noisy oscillator, learnt through the unscented Kalman filter.
defaults:
  - override /data: nonlinear
  - override /model: unscented

# True, unless the command names a model or a precision that rules it out.
compile: ${torchssm.compilable:${model.module._target_},${trainer.precision}}

data:
  batch_size: 64

method:
  learning_rate: 0.02
  restarts: 1
  tol: 0.005
  patience: 4

trainer:
  max_epochs: 40 # a budget: the likelihood may still be rising by then
  gradient_clip_val: 1

baseline: null # experiments/unscented_learning.py compares with the truth and a linear model
