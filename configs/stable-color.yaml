# The pretrained stable-color. Name the images on the command line:
#   torchsplit fit --config configs/stable-color.yaml --data.folder TRAIN --data.validation_folder VALIDATION
format: 1
model:
  restorer:
    class_path: torchsplit.imaging.FirmRestorer
    init_args:
      {channels: 3, filters: 72, kernel_size: 5, max_gain: 32, groups: 16, window: 3,
       amplification: 2, orthogonal: true, scales: 3}
  noise: [1, 50]
  validation_noise: [25]
  noise_weighting: 1.0
  learning_rate: 0.04
  rate_factors: {"*.L.weight": 0.5, "*.L.taper": 0.3, "exponent": 0.3}
  average_decay: 0.99
data:
  patch_size: 44
  batch_size: 3
  batches_per_epoch: 300
  graphics: 0.03
  dyes: 0.02
  validation_crop: 128
  validation_images: 16
trainer:
  max_steps: 2700
