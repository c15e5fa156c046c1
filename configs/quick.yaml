# A small denoiser from scratch on scikit-image's photographs, in about a minute on one CPU core:
#   torchsplit fit --config configs/quick.yaml
format: 1
model:
  restorer:
    class_path: torchsplit.imaging.FastRestorer
    init_args: {channels: 1, filters: 16, kernel_size: 5, max_gain: 16, widths: [16, 32], blocks: [1, 1], depth: 3}
  noise: [5, 50]
  validation_noise: [25]
  noise_weighting: 1.0
  optimizer: {class_path: torchsplit.training.Muon}
  learning_rate: 0.01
  rate_factors: {"prior.*": 3, "network.*": 3}
data:
  patch_size: 40
  batch_size: 4
  batches_per_epoch: 100
trainer:
  max_steps: 500
