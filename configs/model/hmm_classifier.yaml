num_states: 2 # of each class's Gaussian HMM
covariance: full # or diagonal, spherical, tied
variance_floor: 1.0e-6 # a share of each column's variance; a larger one regularises
temperature: 1 # divides the classes' scores under method.objective=discriminative

module:
  _target_: torchssm.training.one_per_class
  num_classes: ${measured.num_labels}
  temperature: ${model.temperature}
  model:
    _target_: torchssm.HMM
    emission:
      _target_: torchssm.emissions.Gaussian
      num_states: ${model.num_states}
      dim: ${measured.obs_dim}
      covariance: ${model.covariance}
      variance_floor: ${model.variance_floor}
