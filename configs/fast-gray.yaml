# The pretrained fast-gray. Name the images on the command line:
#   torchsplit fit --config configs/fast-gray.yaml --data.folder TRAIN --data.validation_folder VALIDATION
format: 1
model:
  restorer:
    class_path: torchsplit.imaging.FastRestorer
    init_args: {channels: 1, filters: 48, kernel_size: 5, max_gain: 64, widths: [32, 64, 96], blocks: [1, 1, 1], depth: 4}
  noise: [1, 50]
  validation_noise: [25]
  noise_weighting: 1.0
  optimizer: {class_path: torchsplit.training.Muon}
  learning_rate: 0.003
  rate_factors: {"prior.*": 4, "network.*": 4}
  warmup_steps: 50
  final_rate: 0.01
  weight_decay: 0.03
  average_decay: 0.995
data:
  patch_size: 64
  batch_size: 6
  batches_per_epoch: 1000
  validation_crop: 160
  validation_images: 32
trainer:
  max_time: "00:00:38:00"
