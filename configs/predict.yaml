data:
  path: null # the new file; reading options such as data.sheet or data.date_order work too
horizon: null # steps to forecast; null takes the run's forecast.horizon, or 10; 0 skips it
coverage: null # of each interval; null takes the run's forecast.coverage
num_samples: 1000 # simulated futures, for a forecast that has no closed form
num_particles: 256 # the least draws of each state, for a model that estimates by sampling
seed: 0
compile: false # true runs a nonlinear or switching filter as machine code, which pays on long files
output_dir: null # a fresh folder under RUN/predictions/
overwrite: false # true replaces earlier predictions in output_dir
separator: null # of the CSV files; null is a comma, or ; if the new file uses it
decimal: null # their decimal mark; null follows the new file
