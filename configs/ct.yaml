# Fine-tune a pretrained model for sparse-view CT, simulated from slices:
#   torchsplit fit --config configs/ct.yaml --data.folder IMAGES
format: 1
model:
  start_from: adaptive-gray
  task:
    class_path: torchsplit.imaging.CTReconstruction
    init_args: {views: 60}
  noise: [0.1, 1]
  validation_noise: [0.5]
  loss: log-mse
  learning_rate: 0.0001
data:
  patch_size: 96
  batch_size: 2
  batches_per_epoch: 100
  validation_crop: 128
  validation_images: 8
trainer:
  max_steps: 1000
