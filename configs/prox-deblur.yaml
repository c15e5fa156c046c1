# Fine-tune prox-gray end to end through blurs: its network, its noise level, the step on the data and each relaxation.
#   torchsplit fit --config configs/prox-deblur.yaml --data.folder IMAGES
format: 1
model:
  start_from: prox-gray
  task:
    class_path: torchsplit.imaging.Deblurring
    init_args: {size: 21, boundary: valid}
  noise: [1, 10]
  validation_noise: [2.55, 7.65]
  loss: log-mse
  learning_rate: 0.003
  rate_factors: {"network.*": 10, "log_*": 10}
data:
  patch_size: 64
  batch_size: 1
  batches_per_epoch: 100
  validation_crop: 128
  validation_images: 8
trainer:
  max_steps: 300
