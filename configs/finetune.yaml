# Adapt a pretrained denoiser to your own clean images:
#   torchsplit fit --config configs/finetune.yaml --data.folder IMAGES
# For colour add --model.start_from fast-color. A checkpoint's path works there too.
format: 1
model:
  start_from: fast-gray
  noise: [1, 50]
  validation_noise: [25]
  noise_weighting: 1.0
  learning_rate: 0.0001
data:
  patch_size: 64
  batch_size: 4
  batches_per_epoch: 250
trainer:
  max_steps: 2000
