# A level, the parts chosen here, a regression on any data.inputs, and noise.
trend: true
period: null # of a season, in steps
harmonics: null # sinusoids in the season; null gives each of its steps an effect
cycle: false
ar_order: 0

module:
  _target_: torchssm.training.structural_model
  dim: ${measured.obs_dim}
  input_dim: ${measured.input_dim}
  trend: ${model.trend}
  period: ${model.period}
  harmonics: ${model.harmonics}
  cycle: ${model.cycle}
  ar_order: ${model.ar_order}
