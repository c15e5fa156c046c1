# Fine-tune a pretrained model for camera shake and Gaussian blur:
#   torchsplit fit --config configs/deblur.yaml --data.folder IMAGES
format: 1
model:
  start_from: adaptive-gray
  task:
    class_path: torchsplit.imaging.Deblurring
    init_args: {size: 21, boundary: valid}
  noise: [1, 10]
  validation_noise: [2.55, 7.65]
  loss: log-mse
  learning_rate: 0.0001
data:
  patch_size: 80
  batch_size: 2
  batches_per_epoch: 100
  validation_crop: 128
  validation_images: 8
trainer:
  max_steps: 1000
