_target_: torchssm.training.SequenceDataModule.from_file
path: ???
columns: null # all that have no other role
time: null # one column, or its parts as in [Date,Time]
sequence: null
inputs: null
labels: null # a column of known states or classes
test_path: null # a separate test part, in place of test_fraction
split: time # or sequences, to hold out whole ones
val_fraction: 0.15
test_fraction: 0.15
batch_size: null # all sequences at once
steps_per_epoch: 20 # null for one pass
window: null # train on windows of so many steps, side by side; null for whole sequences
burn_in: 0 # unscored steps before each window
carry_state: false # run the windows in order, each from the state that the last one left
# For what a file leaves open. An error names the option that it needs.
symbols: null # columns of categories that look like numbers
missing: null # more spellings of a missing value, such as -999
step: null # such as 15min, D, B, W, M, Q, Y or a number
gaps: null # fill, or ignore to take each row as one step
gap_inputs: null # previous or zero
duplicates: null # first or last
decimal: null # "." or ","
date_order: null # dmy or mdy
date_format: null # a strptime pattern, excel or number
encoding: null
separator: null
sheet: null
header: null # the number of the row that names the columns, or false if none does
layout: null # wide for one series a row, or long
skip_rows: null
empty_rows: null # skip or missing
max_gigabytes: null # 4
