# The pretrained prox-gray. Name the images on the command line:
#   torchsplit fit --config configs/prox-gray.yaml --data.folder TRAIN --data.validation_folder VALIDATION
format: 1
model:
  restorer:
    class_path: torchsplit.imaging.ProxRestorer
    init_args: {channels: 1, filters: 48, kernel_size: 7, groups: 16, reflections: 8, depth: 8}
  noise: [1, 50]
  validation_noise: [25]
  noise_weighting: 1.0
  learning_rate: 0.03
  rate_factors: {"prior.*filters": 0.5, "prior.exponent": 0.3, "network.*": 0, "log_*": 0}
  average_decay: 0.99
data:
  patch_size: 48
  batch_size: 3
  batches_per_epoch: 500
  graphics: 0.03
  validation_crop: 160
  validation_images: 16
trainer:
  max_steps: 6000
