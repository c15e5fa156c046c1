# Learn to denoise from noisy images alone, by Noise2Void. The noise must be independent from pixel to pixel:
#   torchsplit fit --config self-supervised --data.inputs NOISY
# Without --model.net, this adapts fast-gray or fast-color as a BlindRestorer.
format: 1
model:
  self_supervision: {class_path: torchsplit.training.BlindSpot}
  loss: mse
  learning_rate: 0.0005
data:
  inputs: null
  patch_size: 64
  batch_size: 4
  batches_per_epoch: 400
trainer:
  max_time: "00:00:09:30"
