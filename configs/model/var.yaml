order: 1
covariance: full # or diagonal, spherical

module:
  _target_: torchssm.models.VAR
  dim: ${measured.obs_dim}
  order: ${model.order}
  input_dim: ${measured.input_dim}
  covariance: ${model.covariance}
