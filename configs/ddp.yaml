# A denoiser from scratch on two devices, or two CPU processes, each with batches of its own:
#   torchsplit fit --config configs/ddp.yaml --data.folder IMAGES
# For more, add --trainer.devices N and --trainer.num_nodes N.
format: 1
model:
  restorer:
    class_path: torchsplit.imaging.FastRestorer
    init_args: {channels: 1}
  noise: [1, 50]
  validation_noise: [25]
  noise_weighting: 1.0
  optimizer: {class_path: torchsplit.training.Muon}
  learning_rate: 0.003
  rate_factors: {"prior.*": 4, "network.*": 4}
  warmup_steps: 50
data:
  patch_size: 64
  batch_size: 8
  batches_per_epoch: 500
trainer:
  strategy: ddp
  devices: 2
  max_steps: 20000
