# The pretrained firm-gray. Its card gives the two earlier stages, with smaller filters.
# Name the images on the command line:
#   torchsplit fit --config configs/firm-gray.yaml --data.folder TRAIN --data.validation_folder VALIDATION
format: 1
model:
  restorer:
    class_path: torchsplit.imaging.FirmRestorer
    init_args: {channels: 1, filters: 48, kernel_size: 11, max_gain: 320, groups: 16, window: 3}
  noise: [1, 50]
  validation_noise: [25]
  noise_weighting: 1.0
  learning_rate: 0.025
  rate_factors: {"prior.L.weight": 0.5, "exponent": 0.3}
  final_rate: 0.01
  average_decay: 0.996
data:
  patch_size: 64
  batch_size: 2
  batches_per_epoch: 500
  validation_crop: 160
  validation_images: 8
trainer:
  max_time: "00:00:32:00"
