# The pretrained adaptive-gray, which starts from fast-gray. Its card gives a short stage between the two.
# Name the images on the command line:
#   torchsplit fit --config configs/adaptive-gray.yaml --data.folder TRAIN --data.validation_folder VALIDATION
format: 1
model:
  restorer:
    class_path: torchsplit.imaging.AdaptiveRestorer
    init_args: {channels: 1, filters: 48, kernel_size: 5, max_gain: 96, widths: [32, 64, 96], blocks: [2, 2, 2]}
  start_from: fast-gray
  noise: [1, 50]
  validation_noise: [25]
  noise_weighting: 1.0
  optimizer: {class_path: torchsplit.training.Muon}
  learning_rate: 0.0012
  rate_factors: {"prior.*": 6, "network.*": 6}
  warmup_steps: 50
  weight_decay: 0.03
  final_rate: 0.01
  average_decay: 0.997
data:
  patch_size: 80
  batch_size: 5
  batches_per_epoch: 500
  validation_crop: 160
  validation_images: 32
trainer:
  max_time: "00:01:50:00"
