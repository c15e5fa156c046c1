# The pretrained adaptive-color, which starts from fast-color. Name the images on the command line:
#   torchsplit fit --config configs/adaptive-color.yaml --data.folder TRAIN --data.validation_folder VALIDATION
format: 1
model:
  restorer:
    class_path: torchsplit.imaging.AdaptiveRestorer
    init_args: {channels: 3, filters: 64, kernel_size: 5, max_gain: 64, widths: [32, 64, 96], blocks: [1, 1, 1]}
  start_from: fast-color
  noise: [1, 50]
  validation_noise: [25]
  extra_tasks:
    - {task: {class_path: torchsplit.imaging.Denoising}, noise: [1, 6], share: 0.12}
  noise_weighting: 1.0
  optimizer: {class_path: torchsplit.training.Muon}
  learning_rate: 0.0005
  rate_factors: {"prior.*": 10, "network.*": 10}
  warmup_steps: 50
  weight_decay: 0.03
  final_rate: 0.01
  average_decay: 0.99
data:
  patch_size: 64
  batch_size: 3
  batches_per_epoch: 1000
  graphics: 0.1
  dyes: 0.08
  validation_crop: 160
  validation_images: 32
trainer:
  max_time: "00:00:09:00"
