# Fine-tune prox-gray end to end through multi-coil MRI, simulated from magnitude images.
#   torchsplit fit --config configs/prox-mri.yaml --data.folder IMAGES
format: 1
model:
  start_from: prox-gray
  task:
    class_path: torchsplit.imaging.MRIReconstruction
    init_args: {acceleration: 4, coils: 8}
  noise: [1, 10]
  validation_noise: [2.55]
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
