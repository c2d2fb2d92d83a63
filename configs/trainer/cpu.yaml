_target_: torchssm.training.make_trainer # takes the options of Lightning's Trainer
accelerator: cpu
devices: 1
precision: 64-true # or 32-true, bf16-mixed, 16-mixed
max_epochs: 500
gradient_clip_val: null # the largest norm of the gradient of the loss per time step
log_every_n_steps: 1
enable_progress_bar: true
enable_model_summary: false
use_distributed_sampler: false # the data module divides each batch among the processes
