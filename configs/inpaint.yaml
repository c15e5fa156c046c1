# Fine-tune a pretrained model for images that lack half their pixels:
#   torchsplit fit --config configs/inpaint.yaml --data.folder IMAGES
format: 1
model:
  start_from: adaptive-gray
  task:
    class_path: torchsplit.imaging.Inpainting
    init_args: {missing: 0.5}
  noise: [1, 10]
  validation_noise: [2.55]
  loss: log-mse
  learning_rate: 0.0001
data:
  patch_size: 64
  batch_size: 2
  batches_per_epoch: 100
  validation_crop: 128
  validation_images: 8
trainer:
  max_steps: 1000
