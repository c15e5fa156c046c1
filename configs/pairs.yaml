# Learn from measured images and their targets, in two folders whose files match by name:
#   torchsplit fit --config pairs --data.inputs NOISY --data.targets CLEAN
# Without --model.net, this adapts fast-gray or fast-color as a BlindRestorer.
format: 1
model:
  loss: mse
  learning_rate: 0.0015
data:
  inputs: null
  patch_size: 64
  batch_size: 4
  batches_per_epoch: 400
trainer:
  max_time: "00:00:09:30"
